import json
import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jccopf import InputError, JccopfWarning, read_case
from jccopf.cli.main import main
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Text

pytestmark = pytest.mark.filterwarnings("error::jccopf.errors.JccopfWarning")


def test_blanks_take_their_documented_values(case_folder):
    oil = ("second_fuels.csv", None, "id,generator,cost,stock_start_t\noil,g1,900,10\n")
    case = read_case(case_folder(oil, ("events.csv", None, "id,first_period\nw1,2\n")))
    assert (case.second_fuels.loc["oil", "burn_max_t_per_h"], case.events["availability"].tolist()) == (np.inf, [0])
    assert (case.name, case.periods, case.period_hours, case.start) == ("small", 2, 0.5, datetime(2024, 3, 1, 6))
    assert all(len(getattr(case, name)) for name in ELEMENTS)
    assert case.buses.index.tolist() == ["isle", "007", "b2", "NA"]
    assert case.lines["limit_mw"].tolist() == [100, np.inf]
    assert case.generators.loc["g2", ["p_min_mw", "cost_1", "ramp_up_mw_per_h"]].tolist() == [0, 0, np.inf]
    assert case.generators["participation"].isna().all() and case.gas_loads["shed_cost"].isna().all()
    assert case.compressors.loc["c1", ["ratio_min", "reverse"]].tolist() == [1, "bypass"]
    assert case.valves.loc["v1", "open"] == 0
    assert case.profiles.loc[2].tolist() == [1, 35.5]


def test_a_blank_participation_is_zero_where_the_column_is_there(case_folder):
    edit = ("generators.csv", None, "id,bus,p_max_mw,participation\ng1,007,200,\ng2,NA,90,3\n")
    assert read_case(case_folder(edit)).generators["participation"].tolist() == [0, 3]


def test_other_spellings_give_the_same_case(case_folder, assert_same_case):
    clean = read_case(folder := case_folder())
    for name in ("wind_farms.csv", "history.csv"):
        (folder / name).unlink()
    case_folder(
        ("wind_farms.csv", None, None),
        ("Wind Farms.CSV", None, "ID;Bus;Capacity (MW);Notes\nwind1;B2;50,0;new\n"),
        ("profiles.csv", None, "Period,Time,Power,WIND1\n2,06:30,1,35.5\n1,06:00,0.8,20\n"),
        ("commitment.csv", None, "period,G2,remarks\n1,FALSE,repair\n2,TRUE,\n"),
        ("case.toml", '"2024-03-01T06:00"', "2024-03-01T07:00:00+01:00"),
        ("case.toml", "periods =", "periods\xa0="),
        ("history.csv", None, None),
        ("forecasts.csv", None, "time,Wind1\n2024-01-01 00:00,20\n2024-01-01 00:30,30\n"),
        ("actuals.csv", None, "time,wind1\n2024-01-01 00:00,24\n2024-01-01 00:15,26\n"),
    )
    assert_same_case(read_case(folder), clean)


FAULTS = [
    (("loads.csv", "b2", "b22"), r"loads.csv, row 2, column bus: 'b22' is not a bus.*Did you mean 'b2'"),
    (("wells.csv", "n1", "n11"), r"wells.csv, row 2, column node: 'n11' is not an id in gas_nodes.csv"),
    (("lines.csv", "l2", "l1"), r"lines.csv, row 3, column id: 'l1' is a duplicate: row 2"),
    (("gas_nodes.csv", "35,60", "65,60"), r"gas_nodes.csv, row 3, column pressure_min_bar: 65 is above pressure_max"),
    (("links.csv", None, "id,from_bus,to_bus\ndc,b2,isle\n"), r"links.csv, row 1, column flow_max_mw: .* missing"),
    (("pipes.csv", ",4,", ",four,"), r"pipes.csv, row 2, column weymouth: 'four' is not a number"),
    (("profiles.csv", "2,1,35.5\n", ""), r"profiles.csv, column period: it is too short"),
    (("mixture.json", "[[[25]]]}]", "[[[-1]]]}]"), r"mixture.json: period 2, component 1: .* semi-definite"),
    (("history.csv", ",25", ",x"), r"history.csv, row 2, column wind1_actual: 'x' is not a number"),
    (("case.toml", "0.5", "0"), r"case.toml: period_hours is 0"),
]
MORE_FAULTS = [
    (("lines.csv", "limit_mw", "limt_mw"), r"column limt_mw: there is no such column. Did you mean 'limit_mw'"),
    (("lines.csv", "b2,NA", "NA,NA"), r"row 3, column to_bus: the line ends where it starts"),
    (("lines.csv", "l2,b2,NA,0.2,", "l2,b2,NA,0.2,\nl3,b2,NA,-0.2,"), r"reactances cancel"),
    (("wells.csv", ",150", ",#N/A"), r"row 2, column cost: '#N/A' is a spreadsheet's error"),
    (("wells.csv", ",110", ","), r"row 2, column flow_max_t_per_h: a number is needed"),
    (("wells.csv", ",150", ",inf"), r"column cost: inf is too large"),
    (("pipes.csv", ",4,", ",0,"), r"column weymouth: 0 must be above 0"),
    (("batteries.csv", "0.9", "90"), r"column charge_efficiency: 90 is above 1"),
    (("compressors.csv", "Bypass", "bypas"), r"column reverse: .*Did you mean 'bypass'"),
    (("cost_curves.csv", "2500", "900"), r"row 3, column cost_per_h: .*must be convex"),
    (("generators.csv", "n2,s1", ","), r"row 2, column gas_node: a unit with fuel coefficients needs a gas node"),
    (("generators.csv", None, "id,bus,p_max_mw,gas_node,participation\ng2,b2,9,n1,1\n"), r"gas-fired unit with no st"),
    (("gas_loads.csv", "e1", "d1"), r"gas_loads.csv, row 2, column id: 'd1' is also an id in loads.csv"),
    (("loads.csv", "power", "powr"), r"column profile: 'powr' is not a profile.*Did you mean 'power'"),
    (("profiles.csv", ",wind1", ",wind_1"), r"has no column with the forecast of 'wind1'. Did you mean 'wind_1'"),
    (("profiles.csv", "2,1,", "3,1,"), r"row 3, column period: period 3 stands where 2 is due"),
    (("profiles.csv", "35.5", "-1"), r"row 3, column wind1: a farm's forecast may not be below 0"),
    (("commitment.csv", "2,1", "2,2"), r"row 3, column g2: '2' is neither 0 nor 1"),
    (("commitment.csv", "g2", "g22"), r"'g22' is not an id in generators.csv"),
    (("case.toml", "start", "strat"), r"no setting 'strat'. Did you mean 'start'"),
    (("case.toml", "format = 1", "format = 2"), r"newer than this jccopf reads"),
    (("case.toml", None, None), r"case.toml: it is missing"),
    (("holdot.csv", None, "time\n"), r"holdot.csv: a case has no such file. Did you mean 'holdout.csv'"),
]


@pytest.mark.parametrize(("edit", "message"), FAULTS + MORE_FAULTS, ids=lambda value: value[0])
def test_one_mistake_gives_one_fault(case_folder, edit, message):
    with pytest.raises(InputError, match=message) as error:
        read_case(case_folder(edit))
    assert len(error.value.faults) == 1


def test_check_lists_all_the_faults_at_once(case_folder, capsys):
    assert main(["check", case_folder(*(edit for edit, _ in FAULTS))]) == 2
    shown = capsys.readouterr()
    assert not shown.out and f"small has {len(FAULTS)} faults" in shown.err
    assert [message for _, message in FAULTS if not re.search(message, shown.err)] == []


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("history.csv", "wind1", "wind9"), "no errors for the wind farm 'wind1'"),
        (("generators.csv", "n2,s1", "n2,"), "errors of 'wind1', in its island, in period 1."),
        (
            ("history.csv", None, "time,wind1_forecast,wind1_actual,e1_forecast,e1_actual\n2024-01-01,1,2,3,4\n"),
            "'e1' is uncertain in history.csv, so it needs a storage",
        ),
    ],
)
def test_check_finds_errors_that_the_case_cannot_carry(case_folder, capsys, edit, message):
    assert main(["check", case_folder(edit)]) == 2
    assert message in capsys.readouterr().err


def test_check_says_what_a_case_holds(case_folder, capsys):
    assert main(["check", case_folder()]) == 0
    assert "4 buses, 2 lines, 2 generators" in capsys.readouterr().out
    assert main(["check", case_folder(), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["islands"], summary["peak_load_mw"], summary["history"]["rows_with_blanks"]) == (2, 120, 1)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("gas_nodes.csv", ",60", ",6000000"), "Pa rather than bar"),
        (("loads.csv", "120", "120000"), "kW"),
        (("profiles.csv", "35.5", "35500"), "above the capacity of 50 MW. Is it in kW"),
        (("history.csv", ",25", ",25000"), "column wind1_actual: .* kW rather than MW"),
        (("pipes.csv", "linepack", "colour"), "'colour' is not read"),
        (("links.csv", None, ""), "links.csv is empty"),
        (("actuals.csv", None, "time,wind1\n"), "Not read: actuals.csv"),
    ],
)
def test_what_is_doubtful_gets_a_warning(case_folder, edit, message):
    with pytest.warns(JccopfWarning) as warned:
        read_case(case_folder(edit))
    assert any(re.search(message, str(warning.message)) for warning in warned)


def test_a_line_to_a_misspelt_bus_gets_a_warning_where_the_buses_are_listed(case_folder):
    edits = ("buses.csv", "isle", "isle\n007\nb2\nNA"), ("lines.csv", "b2,NA", "b22,NA")
    with pytest.warns(JccopfWarning, match="row 3, column from_bus: 'b22' is a new bus.*Did you mean 'b2'"):
        read_case(case_folder(*edits))


def test_what_is_no_case(tmp_path, case_folder):
    refusals = {
        case_folder() / "lines.csv": "a case is a folder",
        tmp_path: "no case.toml",
        tmp_path / "smal": "'small'",
    }
    for path, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_case(path)


@pytest.mark.filterwarnings("ignore::jccopf.errors.JccopfWarning")
@settings(max_examples=60)
@given(st.randoms(), st.sampled_from(["", "x", "-1", "0", "1e400", "nan", '"', ",", "\n", "id", "period", "[]"]))
@pytest.mark.slow
def test_any_damaged_cell_gives_a_summary_or_a_message(case_folder, capsys, random, junk):
    path = random.choice(sorted(case_folder().iterdir()))
    text = path.read_text()
    start, end = random.choice([cell.span() for cell in re.finditer(r"[\w.]+", text)])
    path.write_text(text[:start] + junk + text[end:])
    status, shown = main(["check", path.parent]), capsys.readouterr()
    assert (status == 0 and "No faults" in shown.out) or (status == 2 and "error: " in shown.err)


def test_the_reference_cases_read_as_pandas_reads_them(data_dir):
    folders = sorted(path.parent for path in data_dir.glob("cases/*/case.toml"))
    assert folders
    for folder in folders:
        case = read_case(folder)
        for name in ELEMENTS:
            if (path := folder / f"{name}.csv").exists():
                names = [column.name for column in ELEMENTS[name].columns if isinstance(column, Text)]
                plain = pd.read_csv(path, index_col="id", dtype=dict.fromkeys(names, str)).select_dtypes("number")
                read = getattr(case, name)[plain.columns].to_numpy()
                np.testing.assert_allclose(np.where(plain.notna(), read, np.nan), plain, rtol=1e-12)
        if (folder / "history.csv").exists():
            forecasts = pd.read_csv(folder / "history.csv").filter(like="_forecast")
            np.testing.assert_allclose(case.history.forecast, forecasts)
