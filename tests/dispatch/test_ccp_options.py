"""Solvers, Gurobi's licence, settings and flags."""

import json
import subprocess
import sys
from dataclasses import asdict

import pytest
from judge import assert_holds, solve_ready
from small_cases import one_period, short

import jccopf
from jccopf import CcpSettings, InputError
from jccopf.backends import gurobi
from jccopf.cli.main import main

needs_gurobi = pytest.mark.skipif(gurobi.refusal(1, 1) is not None, reason="needs gurobipy with some licence")
needs_a_small_licence = pytest.mark.skipif(
    "too small" not in (gurobi.refusal(201, 1) or ""), reason="needs the licence that comes with gurobipy"
)


def command(tmp_path, case, *flags):
    case.write(tmp_path / "case")
    return ["solve", str(tmp_path / "case"), "--out", str(tmp_path / "out"), "--json", *flags]


def in_a_new_process(words):
    """Gurobi prints its banner once in a process, and from C."""
    return subprocess.run([sys.executable, "-m", "jccopf", *words], capture_output=True, text=True, check=False)


@needs_gurobi
def test_gurobi_takes_every_direction_as_a_binary_and_agrees_with_scip():
    settings = CcpSettings(mip_gap=1e-6)
    results = [solve_ready(one_period(), method="ccp", solver=name, ccp=settings) for name in (None, "scip")]
    assert [result.summary["solver"] for result in results] == ["gurobi", "scip"]
    for result in results:
        assert_holds(result)
        assert result.summary["ccp"]["misocps_cut_short"] == 0
    assert (results[0].rounds.binaries[1:] == results[0].summary["ccp"]["directions_open"]).all()
    assert results[0].summary["ccp"]["misocps"] == len(results[0].rounds) - 1
    assert results[0].cost == pytest.approx(results[1].cost, rel=1e-5)


@needs_gurobi
def test_the_licence_is_asked_about_the_size_that_gurobi_gets(monkeypatch):
    from cvxpy.reductions.solvers.conic_solvers.gurobi_conif import GUROBI

    asked, given, solve = [], [], GUROBI.solve_via_data

    def watched(*arguments):
        raw = solve(*arguments)
        given.append((raw["model"].NumVars, raw["model"].NumConstrs))
        return raw

    monkeypatch.setattr(gurobi, "require_licence", lambda *size: asked.append(size))
    monkeypatch.setattr(GUROBI, "solve_via_data", watched)
    solve_ready(one_period(), method="ccp")
    assert given
    assert asked == given


@needs_gurobi
def test_gurobi_out_of_time_is_not_taken_for_infeasible(monkeypatch):
    from cvxpy.reductions.solvers.conic_solvers.gurobi_conif import GUROBI

    def hurried(solver, data, warm_start, verbose, options, cache):
        return solve(solver, data, warm_start, verbose, options | {"TimeLimit": 0}, cache)

    solve = GUROBI.solve_via_data
    monkeypatch.setattr(GUROBI, "solve_via_data", hurried)
    result = solve_ready(one_period(), method="ccp")
    assert_holds(result)
    assert result.summary["ccp"]["misocps_cut_short"] == result.summary["ccp"]["misocps"] > 0


@needs_gurobi
@pytest.mark.parametrize("method", ["ccp", "sqp"])
def test_ctrl_c_is_not_lost_in_gurobi(monkeypatch, method):
    """Gurobi answers Ctrl-C by ending its solve, just as a callback does here."""
    import gurobipy

    optimize = gurobipy.Model.optimize
    gurobi.refusal(1, 1)
    monkeypatch.setattr(gurobi, "_takes", lambda *_: True)
    monkeypatch.setattr(gurobipy.Model, "optimize", lambda model: optimize(model, lambda own, _: own.terminate()))
    with pytest.raises(KeyboardInterrupt):
        solve_ready(one_period(), method=method, solver="gurobi")


@needs_gurobi
@pytest.mark.slow
def test_gurobi_leaves_stdout_to_the_summary(tmp_path):
    done = in_a_new_process(command(tmp_path, one_period(), "--method", "ccp", "--solver", "gurobi"))
    assert (done.returncode, json.loads(done.stdout)["solver"]) == (0, "gurobi")


@needs_a_small_licence
@pytest.mark.parametrize("method", ["ccp", "sqp"])
def test_too_small_a_licence_says_just_that(tmp_path, capfd, method):
    gurobi.environment.cache_clear()
    assert main(command(tmp_path, short(12, 0), "--method", method, "--solver", "gurobi")) == 2
    out, err = capfd.readouterr()
    assert out == ""
    assert err.splitlines()[-1].startswith("error: Gurobi's licence is too small")
    assert not (tmp_path / "out").exists()


@needs_a_small_licence
def test_scip_stands_in_with_a_line_that_says_so():
    result = solve_ready(short(3), method="ccp")
    assert result.summary["solver"] == "scip"
    assert any("licence is too small" in note and "so SCIP solves" in note for note in result.summary["notes"])


def test_without_gurobi(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert "Gurobi is not installed, so SCIP" in str(solve_ready(one_period(), method="ccp"))
    with pytest.raises(InputError, match="Gurobi is not installed"):
        solve_ready(one_period(), method="ccp", solver="gurobi")


def test_every_setting_has_a_flag(tmp_path, capsys):
    values = [0.01, 3.0, 500.0, 2.0, 1e-7, 40, 1e-3, 20]
    wanted = dict(zip(asdict(CcpSettings()), values, strict=True))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in wanted.items()]
    assert main(command(tmp_path, one_period(), "--method", "ccp", *flags)) == 0
    assert json.loads(capsys.readouterr().out)["ccp"]["settings"] == wanted


def test_certify_has_a_flag(tmp_path, capsys):
    assert main(command(tmp_path, one_period(), "--certify")) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["optimality_gap"] == pytest.approx(1 - summary["lower_bound"] / summary["cost"], abs=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        *({"rho": value} for value in (0, -1, float("nan"), "1", None, 1e9)),
        *({"kappa": 1}, {"rho_max": float("inf")}, {"cost_tolerance": 0}, {"slack_tolerance": None}),
        *({"max_rounds": 0}, {"max_rounds": 2.5}, {"mip_gap": 1}, {"mip_nodes": 0}),
    ],
)
def test_a_bad_setting_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        CcpSettings(**given)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"ccp": CcpSettings()}, "but the method is sqp"),
        ({"method": "ccp", "ccp": {"rho": 1}}, "must be a jccopf.CcpSettings"),
        ({"method": "ccp", "solver": "piqp"}, "one of gurobi, scip, clarabel"),
    ],
)
def test_what_does_not_go_together_is_refused(options, said):
    with pytest.raises(InputError, match=said):
        jccopf.solve(one_period(), **options)
