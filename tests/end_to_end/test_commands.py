import json
import os
import subprocess
import sys

import numpy as np
import pytest
from judge import assert_holds
from small_cases import edited, short

import jccopf
from jccopf.cli.main import main


@pytest.fixture
def folder(tmp_path):
    short().write(tmp_path / "case")
    return tmp_path / "case"


def test_help_imports_neither_jax_nor_cvxpy():
    code = (
        "import sys; from jccopf.cli.main import build_parser; build_parser().format_help(); "
        "print(sorted({'jax', 'cvxpy', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


def test_the_demo_learns_solves_and_says_so(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "jccopf", "demo", "--out", "out"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for word in ("cost", "reserves", "shed", "spilled", "Weymouth", "JAX", "Dirichlet", "solver"):
        assert word in done.stdout
    assert "round 1" in done.stderr
    assert_holds(jccopf.read_result(tmp_path / "out"))


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Süd \\u98a8"), ("ascii", "S\\xfcd \\u98a8")])
def test_a_stream_with_no_greek_gets_the_summary_spelt_out(tmp_path, encoding, name):
    short().replace(name="Süd 風").write(tmp_path / "case")
    command = [sys.executable, "-m", "jccopf", "solve", "case", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, env={**os.environ, "PYTHONIOENCODING": encoding})
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode(encoding).startswith(f"{name} is solved at epsilon = 0.05")


def test_json_is_all_that_stdout_holds(folder, tmp_path, capfd):
    assert main(["solve", folder, "--out", tmp_path / "out", "--json", "--epsilon", "0.1"]) == 0
    printed, stored = json.loads(capfd.readouterr().out), json.loads((tmp_path / "out/summary.json").read_text())
    assert printed == stored
    assert {
        "format": 2,
        "status": "solved",
        "epsilon": 0.1,
        "participation": "fixed",
        "method": "sqp",
    }.items() <= stored.items()
    assert {"cost", "solver", "iterations", "solve_seconds"} <= stored.keys()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--epsilon", "0"], "above 0 and at most 0.5"),
        (["--epsilon", "5"], "give 0.05"),
        (["--epsilon", "nan"], "epsilon is nan"),
        (["--solver", "piqq"], "Did you mean"),
        (["--time-limit", "-1"], "above 0"),
        (["--seed", "-1"], "seed is -1"),
        (["--mixture", "nowhere.json"], "nowhere.json"),
        (["--error-model", "gausian"], "one of conditional"),
        (["--error-model", "gaussian"], "nothing to learn from"),
        (["--uncertainty", "scenario", "--scenarios", "0"], "scenarios is 0"),
    ],
)
def test_bad_options_exit_2_and_write_nothing(folder, tmp_path, capsys, flags, said):
    assert main(["solve", folder, "--out", tmp_path / "out", *flags]) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_mixture_of_the_wrong_length_or_farms_is_refused(folder, tmp_path, capsys):
    short(periods=3).mixture.marginal(["wind1"]).write(tmp_path / "other.json")
    assert main(["solve", folder, "--out", tmp_path / "out", "--mixture", tmp_path / "other.json"]) == 2
    said = capsys.readouterr().err
    assert "3 periods" in said
    assert "'wind2'" in said


def test_wind_needs_a_history_or_a_mixture():
    with pytest.raises(jccopf.InputError, match=r"history\.csv"):
        jccopf.solve(short().replace(mixture=None))


def test_an_infeasible_case_exits_3_and_replaces_an_older_answer(folder, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["solve", folder, "--out", out]) == 0
    edited(short().replace(curtailment="fixed"), "lines", "l23", limit_mw=1).write(folder)
    assert main(["solve", folder, "--out", out]) == 3
    assert "line l23" in capsys.readouterr().out
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["cost"]) == ("infeasible", None)
    assert not (out / "generators.csv").exists()
    assert main(["evaluate", folder, out]) == 3


def test_a_time_limit_exits_3(folder, tmp_path):
    assert main(["solve", folder, "--out", tmp_path / "out", "--time-limit", "1e-6"]) == 3
    assert jccopf.read_result(tmp_path / "out").status == "time_limit"


def test_the_case_folder_is_never_the_result_folder(folder):
    before = (folder / "generators.csv").read_bytes()
    assert main(["solve", folder, "--out", folder]) == 2
    assert (folder / "generators.csv").read_bytes() == before


def test_a_result_is_solved_again_from_its_own_case(folder, tmp_path):
    out = tmp_path / "out"
    assert main(["solve", folder, "--out", out]) == 0
    first = jccopf.read_result(out).cost
    assert main(["solve", out / "case", "--out", out, "--mixture", out / "mixture.json"]) == 0
    assert jccopf.read_result(out).cost == pytest.approx(first, rel=1e-9)


def test_evaluate_prints_rates_by_kind(folder, tmp_path, capsys):
    main(["solve", folder, "--out", tmp_path / "out"])
    capsys.readouterr()
    assert main(["evaluate", folder, tmp_path / "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rates"]["reserve"]["binding"] == pytest.approx(0.05, abs=0.004)


def test_memory_that_runs_out_is_told_in_one_line(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jccopf.dispatch.dispatcher.Dispatcher.solve", lambda *_, **__: np.empty(2**57))
    assert main(["solve", folder, "--mixture", folder / "mixture.json", "--out", tmp_path / "out", "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Use fewer periods" in line and not (tmp_path / "out").exists()
