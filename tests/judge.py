"""The independent checker, the replay and the IPOPT baseline, applied to jccopf's cases and results."""

import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from reference import casefile, check_dispatch, replay, simulate_gas, variations

import jccopf


def _reference_inputs(folder, mixture_file):
    case = casefile.Case(folder)
    return case, casefile.Mixture(mixture_file, case.wind_farms.id, case.periods)


@contextmanager
def _written(result):
    """The judges' first three arguments: their own reading of the case, the result's folder, and the mixture."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result"
        result.write(out)
        case, mixture = _reference_inputs(out / "case", out / "mixture.json")
        yield case, out, mixture


def _has_outages(result, outages):
    return bool(result.summary.get("line_outages")) if outages is None else outages


def broken_rules(result, outages=None):
    """The rules that the checker finds broken in a solved result, once it is written."""
    free, epsilon = result.summary["participation"] == "optimal", result.summary["epsilon"]
    with _written(result) as inputs:
        found, cost = check_dispatch.breaches(*inputs, epsilon, free, _has_outages(result, outages))
    is_cost_right = abs(cost - result.cost) <= 1e-6 * max(abs(cost), 1)
    return check_dispatch.broken_rules(found) + ([] if is_cost_right else ["reported cost"])


def assert_holds(result):
    assert result.status == "solved", str(result)
    assert broken_rules(result) == []


def replayed(result, samples=10_000, outages=None):
    """The replay's rates: `each` and `period` by kind and period, and `horizon`."""
    with _written(result) as inputs:
        return replay.rates(*inputs, samples, _has_outages(result, outages))


def assert_replay_holds(result, guarantee="each", samples=10_000):
    """The replay's own test. Returns the rate that it judged."""
    found, epsilon = replayed(result, samples), result.summary["epsilon"]
    worst = found["horizon"] if guarantee == "horizon" else max(found[guarantee]["all"])
    assert worst <= epsilon + 4 * (epsilon * (1 - epsilon) / samples) ** 0.5, found
    return worst


def finer_pressures(result):
    """The pressures by the independent finer simulation (periods x steps x nodes)."""
    with _written(result) as (case, folder, _):
        return simulate_gas.pressures(case, folder, 6, 6).T.reshape(case.periods, 6, -1)


def finer_excess(result):
    """How far they go beyond a limit at worst, in bar. That simulation's own test allows 0.1."""
    pressures = finer_pressures(result)
    least, most = result.case.gas_nodes[["pressure_min_bar", "pressure_max_bar"]].to_numpy().T
    return max((least - pressures).max(), (pressures - most).max(), 0)


def varied(source, *names):
    """The case in a folder, changed by the functions of reference/variations.py that are named."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "case"
        shutil.copytree(source, out, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("h*.csv"))
        out.chmod(0o700)
        for name in names:
            getattr(variations, name)(out, out)
        return jccopf.read_case(out)


def ipopt(case, epsilon=0.05, outages=False):
    """The baseline's summary on the case's own mixture, and whether its point passes the checker."""
    from reference import ipopt_baseline

    with tempfile.TemporaryDirectory() as folder:
        home, out = Path(folder) / "case", Path(folder) / "result"
        case.replace(history=None, holdout=None).write(home)
        plain, mixture = _reference_inputs(home, home / "mixture.json")
        tables, summary = (ipopt_baseline.solve_secure if outages else ipopt_baseline.solve)(plain, mixture, epsilon)
        ipopt_baseline.write_result(plain, out, tables, summary)
        found, _ = check_dispatch.breaches(plain, out, mixture, epsilon, outages=outages)
    return summary | {"passes": not check_dispatch.broken_rules(found)}


def solve_ready(case, **options):
    """jccopf's dispatch on the case's own mixture."""
    return jccopf.solve(case, mixture=case.mixture, **options)
