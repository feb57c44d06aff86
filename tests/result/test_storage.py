import pandas as pd
import pytest
from judge import solve_ready
from small_cases import edited, short

import jccopf
from jccopf.elements import result_columns

TABLES = (*result_columns(), "margins", "binding", "rounds", "relaxations")


@pytest.fixture(scope="module")
def result():
    case = short()
    return solve_ready(case.replace(lines=case.lines.rename(index={"l12": "007", "l14": "NA", "l15": "=1+1"})))


def test_a_result_reads_back_to_the_last_digit(result, tmp_path):
    result.write(tmp_path / "out")
    again = jccopf.read_result(tmp_path / "out")
    assert again.summary == result.summary
    assert str(again) == str(result)
    assert (again.mixture.covariances == result.mixture.covariances).all()
    for table in TABLES:
        pd.testing.assert_frame_equal(
            getattr(again, table), getattr(result, table), check_exact=True, check_dtype=False
        )


def test_an_infeasible_result_reads_back_with_its_cause(tmp_path):
    result = solve_ready(edited(short(), "lines", "l23", limit_mw=1).replace(curtailment="fixed"))
    result.write(tmp_path / "out")
    again = jccopf.read_result(tmp_path / "out")
    assert (again.status, again.cost, str(again)) == ("infeasible", None, str(result))
    pd.testing.assert_frame_equal(again.relaxations, result.relaxations, check_dtype=False)


def test_editing_a_table_leaves_the_result_as_it_was(result):
    table, cost = result.generators, result.generators.p_mw.sum()
    table.loc[:, "p_mw"] = 0
    assert result.generators.p_mw.sum() == cost


def test_rows_may_be_sorted_but_not_lost(result, tmp_path):
    result.write(tmp_path / "out")
    file = tmp_path / "out/wells.csv"
    header, *rows = file.read_text().splitlines()
    file.write_text("\n".join([header, *reversed(rows)]))
    assert jccopf.read_result(tmp_path / "out").wells.equals(result.wells)
    file.write_text("\n".join([header, *rows[1:]]))
    with pytest.raises(jccopf.InputError, match=r"wells\.csv.*one row for each period and id"):
        jccopf.read_result(tmp_path / "out")
    file.write_text("\n".join([header, *rows[:-1], "6,w6,much"]))
    with pytest.raises(jccopf.InputError, match="row 13, column flow_t_per_h"):
        jccopf.read_result(tmp_path / "out")


def test_other_folders_and_newer_formats_are_refused(result, tmp_path):
    with pytest.raises(jccopf.InputError, match="not a result"):
        jccopf.read_result(tmp_path)
    result.write(tmp_path / "out")
    summary = tmp_path / "out/summary.json"
    summary.write_text(summary.read_text().replace('"format": 2', '"format": 3'))
    with pytest.raises(jccopf.InputError, match="Upgrade"):
        jccopf.read_result(tmp_path / "out")
