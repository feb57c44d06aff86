"""The independent checker and the IPOPT baseline, applied to jccopf's cases and results."""

import tempfile
from pathlib import Path

from reference import casefile, check_dispatch

import jccopf


def _reference_inputs(folder, mixture_file):
    case = casefile.Case(folder)
    return case, casefile.Mixture(mixture_file, case.wind_farms.id, case.periods)


def broken_rules(result):
    """The rules that the checker finds broken in a solved result, once it is written."""
    free = result.summary["participation"] == "optimal"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result"
        result.write(out)
        case, mixture = _reference_inputs(out / "case", out / "mixture.json")
        found, cost = check_dispatch.breaches(case, out, mixture, result.summary["epsilon"], free)
    is_cost_right = abs(cost - result.cost) <= 1e-6 * max(abs(cost), 1)
    return check_dispatch.broken_rules(found) + ([] if is_cost_right else ["reported cost"])


def assert_holds(result):
    assert result.status == "solved", str(result)
    assert broken_rules(result) == []


def ipopt(case, epsilon=0.05):
    """The baseline's summary on the case's own mixture, and whether its point passes the checker."""
    from reference import ipopt_baseline

    with tempfile.TemporaryDirectory() as folder:
        home, out = Path(folder) / "case", Path(folder) / "result"
        case.replace(history=None, holdout=None).write(home)
        plain, mixture = _reference_inputs(home, home / "mixture.json")
        tables, summary = ipopt_baseline.solve(plain, mixture, epsilon)
        ipopt_baseline.write_result(plain, out, tables, summary)
        found, _ = check_dispatch.breaches(plain, out, mixture, epsilon)
    return summary | {"passes": not check_dispatch.broken_rules(found)}


def solve_ready(case, **options):
    """jccopf's dispatch on the case's own mixture."""
    return jccopf.solve(case, mixture=case.mixture, **options)
