import numpy as np
import pytest
import small_cases

import jccopf

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")


def rolled(power, out=None, **options):
    """Windows of two periods, each over the demand that `power` gives. None may be shed."""
    case = small_cases.short(periods=2)
    series = jccopf.demo_case().holdout.select(slice(len(power))).to_frame().assign(power=power)
    case = case.replace(loads=case.loads.assign(shed_cost=np.nan))
    return jccopf.roll(case, series, len(power) - 1, out, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Its fourth period asks for more than the units can give."""
    out = tmp_path_factory.mktemp("run") / "run"
    rolled([0.8, 0.8, 0.85, 3, 0.8, 0.8, 0.75, 0.8], out)
    return out


@pytest.mark.slow
def test_a_run_s_page_shows_what_was_carried_out_and_what_failed(folder, page_of):
    page, run = page_of(folder), jccopf.read_run(folder)
    failed = run.windows.query("status != 'solved'")
    assert {"dispatch", "pressures", "errors", "violations", "window_costs", "timing", "gas_network"} <= set(page.plots)
    assert failed["window"].tolist() == [3, 4]
    assert {"5 of 7 windows solved", f"${run.summary['cost']:,.0f}", *failed["cause"]} <= set(page.texts)


def test_the_line_pack_of_every_period_is_drawn(folder):
    run = jccopf.read_run(folder)
    drawn = jccopf.plot(run, "linepack").axes[0].lines[0].get_ydata()[::2]
    assert drawn == pytest.approx(run.pipes.groupby("period")["linepack_t"].sum().to_numpy())


def test_errors_are_marked_where_they_pass_the_reserves(folder):
    run = jccopf.read_run(folder)
    rows = run.periods.set_index("period")
    covered, passed = (line.get_xydata() for line in jccopf.plot(folder, "errors").axes[0].lines)
    covered = covered[~np.isnan(covered[:, 1])]
    totals = run.variables.eval("actual - planned").groupby(run.variables["period"]).sum()
    for marks, is_covered in ((covered, True), (passed, False)):
        for period, error in marks:
            assert error == pytest.approx(totals[period])
            assert (-rows["reserve_up_mw"][period] <= error <= rows["reserve_down_mw"][period]) == is_covered
    assert len(covered) + len(passed) == 7


def test_a_run_that_stopped_says_why_and_how_far_it_came(page_of):
    page = page_of(rolled([0.8, 0.8, 3, 0.8], on_failure="stop"))
    assert "1 of 3 windows solved, not finished" in page.texts and "Window 2 is infeasible" in page.text
