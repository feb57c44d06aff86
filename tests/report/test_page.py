import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import small_cases

import jccopf
from jccopf.cli.main import main


def test_a_page_has_every_plot_and_the_result_s_figures(odd):
    page, result = odd["page"], odd["result"]
    assert page.plots == [
        *("dispatch", "generators", "line_loading", "line_flows", "gas_supply", "pressures", "linepack", "storages"),
        *("wind", "errors", "violations"),
        *("power_prices", "gas_prices", "costs", "power_network", "gas_network", "convergence"),
    ]
    assert f"${result.cost:,.0f}" in page.texts
    line = result.binding.query("table == 'lines'")
    assert f"{line['shadow_price'].sum():.3g} $ per MW" in page.texts


def test_a_page_fetches_nothing_and_its_links_resolve(odd):
    tags = odd["page"].tags
    ids = [given["id"] for _, given in tags if "id" in given]
    targets = [value for _, given in tags for key, value in given.items() if key in ("href", "xlink:href", "src")]
    assert len(ids) == len(set(ids))
    assert all(target.startswith("data:image/png") or (target[0] == "#" and target[1:] in ids) for target in targets)
    assert "@import" not in odd["page"].source


def test_users_text_stays_text(odd):
    page = odd["page"]
    assert not {"script", "img", "b"} & {name for name, _ in page.tags}
    assert odd["name"] in page.texts
    for name in odd["ids"].values():
        assert name in page.text
    for name in ("ocgt", "coal", "l45"):  # labels of their own, neither typeset nor dropped
        assert odd["ids"][name] in page.texts


def test_an_id_that_looks_like_a_formula_stays_text_in_the_tables(odd):
    cells = set()
    for path in odd["folder"].rglob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            cells |= {cell for row in csv.reader(file) for cell in row}
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert "'" + odd["ids"]["l12"] in cells
    stored = jccopf.read_result(odd["folder"])
    assert odd["ids"]["l12"] in set(stored.lines["id"]) & set(stored.binding["id"]) & set(stored.case.lines.index)
    for table in ("lines", "generators", "storages", "margins", "binding"):
        pd.testing.assert_frame_equal(getattr(stored, table), getattr(odd["result"], table), check_dtype=False)


@pytest.mark.slow
def test_the_command_replaces_its_own_page_and_needs_neither_jax_nor_a_display(odd, tmp_path):
    folder = shutil.copytree(odd["folder"], tmp_path / "result")
    (folder / "report.html").write_text(odd["page"].source[:200])
    code = "import sys, jccopf.cli.main as cli; cli.main(); assert not {'jax', 'matplotlib.pyplot'} & {*sys.modules}"
    done = subprocess.run([sys.executable, "-c", code, "report", folder, "--json"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["path"] == str(folder / "report.html")
    assert (folder / "report.html").read_text("utf-8") == odd["page"].source


@pytest.mark.parametrize("target", ["mine.html", "result/summary.json", "result"])
def test_what_is_not_a_report_is_left_alone(odd, tmp_path, capsys, target):
    folder = shutil.copytree(odd["folder"], tmp_path / "result")
    (tmp_path / "mine.html").write_text('<!DOCTYPE html>\n<html lang="en">My notes on jccopf</html>')
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert main(["report", folder, "--out", tmp_path / target]) == 2
    assert target in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("name", "cause"), [("case", "not a result"), ("cse", "Did you mean 'case'")])
def test_a_folder_that_is_no_result_gets_a_message(odd, capsys, name, cause):
    assert main(["report", odd["folder"] / name]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("old", "new"), [("shadow_price", "price"), (",1,", ",one,")])
def test_an_edited_table_gets_a_message(odd, tmp_path, old, new):
    folder = shutil.copytree(odd["folder"], tmp_path / "result")
    (folder / "binding.csv").write_text((folder / "binding.csv").read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(jccopf.InputError, match=r"binding\.csv, column (shadow_price|period)"):
        jccopf.write_report(folder)


def test_an_infeasible_case_shows_its_cause(page_of):
    case = small_cases.short(periods=2)
    result = jccopf.solve(case.replace(lines=case.lines.assign(limit_mw=60), loads=case.loads.assign(shed_cost=np.nan)))
    page, worst = page_of(result), result.relaxations.loc[result.relaxations["amount"].idxmax()]
    assert {"infeasible", f"line {worst['id']}", f"{worst['amount']:.3g} MW", "must be relaxed"} <= set(page.texts)
    assert result.summary["notes"][0] in page.texts
    assert "adequacy" in page.plots
    with pytest.raises(jccopf.NotSolvedError, match="power_network"):
        jccopf.plot(result, "dispatch")


def test_a_dispatch_that_ran_out_of_time_says_so(page_of):
    page = page_of(jccopf.solve(small_cases.no_gas(), time_limit=1e-9))
    assert "time limit" in page.texts
    assert "dispatch" not in page.plots


def test_one_bus_for_one_period_with_no_wind_and_no_gas(page_of):
    case = jccopf.make_case(
        name="least",
        periods=1,
        generators=pd.DataFrame({"id": ["g"], "bus": "b", "p_max_mw": 80, "cost_1": 20}),
        loads=pd.DataFrame({"id": ["d"], "bus": "b", "p_mw": 50}),
    )
    page = page_of(jccopf.solve(case))
    assert page.plots == ["dispatch", "generators", "power_prices", "costs", "convergence"]
    assert "$1,000" in page.texts


@pytest.mark.slow
def test_islands_batteries_and_links_under_a_rival(page_of):
    battery = {"id": "bat", "bus": "b2", "energy_max_mwh": 80, "charge_max_mw": 30, "discharge_max_mw": 30}
    link = {"id": "dc", "from_bus": "x1", "to_bus": "b3", "flow_max_mw": 50, "flow_min_mw": -50}
    plant = {"id": "p2g", "bus": "b4", "node": "n5", "p_max_mw": 20, "p_min_mw": 5, "gas_t_per_mwh": 0.04}
    case = small_cases.with_rows(small_cases.two_islands(), batteries=[battery], links=[link], power_to_gas=[plant])
    page = page_of(jccopf.solve(case, uncertainty="scenario", gas_network=False))
    assert {"batteries", "links", "power_network", "gas_supply"} <= set(page.plots)
    assert not {"errors", "pressures", "gas_network"} & set(page.plots)
    assert "sampled scenarios" in page.text
    assert "ε" not in page.text


@pytest.mark.slow
def test_thousands_of_elements_make_a_small_page(page_of):
    case = jccopf.generate_case(buses=3000, gas_nodes=0, farms=0, periods=2)
    page = page_of(jccopf.solve(case))
    assert "power_network" in page.plots
    assert len(page.source) < 2_000_000


@pytest.mark.slow
def test_the_proved_gap_is_rounded_up_as_in_the_summary(odd, tmp_path, page_of):
    folder = shutil.copytree(odd["folder"], tmp_path / "result")
    summary = json.loads((folder / "summary.json").read_text("utf-8")) | {"optimality_gap": 1.21e-4, "lower_bound": 1}
    (folder / "summary.json").write_text(json.dumps(summary))
    assert "within 0.013% of the optimum" in page_of(folder).texts
    assert "within 0.013% of the optimum" in str(jccopf.read_result(folder))
