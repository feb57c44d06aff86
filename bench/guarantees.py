"""What the wider guarantees cost, how long they take, and how often a replay violates them.

usage: python bench/guarantees.py [PART ...] [--cases NAME ...] [--days N]
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
from cases import load, verdict
from judge import broken_rules, ipopt, replayed, solve_ready
from reference.variations import AUTOCORRELATION
from threadpoolctl import threadpool_limits
from timing import cpu_timed, machine, peak_memory, print_table, race

import jccopf
from jccopf.chance.sampling import interval
from jccopf.sweep.tasks import case_on

EPSILON = 0.05
SAMPLES = 100_000
BISECTIONS = 9
# The least known, by the case and by whether it has proportional curtailment, and line outages.
KNOWN_COSTS = {
    ("rts73-gaslib40", True, False): 10_298_680.41,
    ("rts73-gaslib40", True, True): 10_384_043.47,
    ("pjm5-gas7", False, True): 927_483.80,
    ("ieee118-gas48", False, True): 8_444_055.95,
}


def solved(case: jccopf.Case, plain: jccopf.Case, **options: object) -> tuple[jccopf.Result, float, float]:
    """The result, its least time, and that of a plain solve."""
    result = solve_ready(case, **options)
    seconds = race({"varied": lambda: solve_ready(case, **options), "plain": lambda: solve_ready(plain)})
    return result, seconds["varied"], seconds["plain"]


def bisected(case: jccopf.Case, guarantee: str) -> float | None:
    """The cost with one ε for every limit: the largest that gives the joint rate ε, on the same paths each time."""
    column = "worst_period" if guarantee == "period" else guarantee
    low, high = EPSILON / 200, EPSILON
    cost = None
    for _ in range(BISECTIONS):
        middle = (low * high) ** 0.5
        result = solve_ready(case, epsilon=middle, time_limit=60)
        if result.cost is None:
            low = middle
        elif jccopf.evaluate(case, result, samples=40_000).rates[column]["all"] <= EPSILON:
            low = middle
            cost = result.cost
        else:
            high = middle
    return cost


def joint(arguments: argparse.Namespace) -> None:
    rows = []
    for name in arguments.cases or ("pjm5-gas7", "ieee118-gas48"):
        case = load(name)
        case = case.replace(mixture=replace(case.mixture, autocorrelation=tuple(AUTOCORRELATION)))
        plain = solve_ready(case)
        for guarantee in ("period", "horizon"):
            result, seconds, plain_seconds = solved(case, case, guarantee=guarantee)
            if result.cost is None:
                print(result)
                continue
            assert not broken_rules(result)
            replay = replayed(result, SAMPLES)
            rate = replay["horizon"] if guarantee == "horizon" else max(replay["period"]["all"])
            added = result.cost - plain.cost
            rival = bisected(case, guarantee)
            over_rival = "infeasible" if rival is None else added / (rival - plain.cost)
            rows.append([name, guarantee, f"{rate:.2%}", added, over_rival, seconds / plain_seconds])
    header = ["case", "guarantee", "violated in the replay", "adds, $", "over the rival's", "plain solves"]
    print_table(header, rows, f"All limits at once, replayed on {SAMPLES:,} paths")


def held_out(arguments: argparse.Namespace) -> None:
    """Each whole day of the holdout is dispatched on its own forecasts, and then meets its own errors."""
    rows = []
    for name in arguments.cases or ("pjm5-gas7",):
        case = load(name)
        model = jccopf.ErrorModel().fit(case.history, capacity=case.wind_farms["capacity_mw"].to_dict())
        days, hours = np.unique(case.holdout.time.astype("datetime64[D]"), return_counts=True)
        days = days[hours == case.periods]
        days = days[np.unique(np.linspace(0, len(days) - 1, arguments.days or len(days)).astype(int))]
        for guarantee in ("period", "horizon"):
            rates = []
            for today, errors in (case_on(case, f"{day}T00:00") for day in days):
                result = jccopf.solve(today, error_model=model, guarantee=guarantee, time_limit=120)
                if result.status == "solved":
                    rates.append(jccopf.evaluate(today, result, errors.errors[None]).rates.loc["all"])
            broken = np.array([rate["any" if guarantee == "period" else "horizon"] for rate in rates])
            # The periods of one day are violated together, so the days are the samples.
            spread = broken.mean() + np.array([-2, 2]) * broken.std() / len(broken) ** 0.5
            low, high = interval(broken.mean(), len(broken)) if guarantee == "horizon" else spread
            rows.append([name, guarantee, len(days), len(broken), f"{broken.mean():.1%}", f"{low:.1%} to {high:.1%}"])
    header = ["case", "guarantee", "days", "solved", "some limit was violated in", "95% interval"]
    print_table(header, rows, "Real days that the model has not seen")


def varied(name: str, is_proportional: bool, has_outages: bool) -> jccopf.Case:
    """After an outage, each line may carry a quarter more."""
    case = load(name).replace(curtailment="proportional" if is_proportional else "fixed")
    return (
        case.replace(lines=case.lines.assign(limit_emergency_mw=1.25 * case.lines["limit_mw"])) if has_outages else case
    )


def limits(arguments: argparse.Namespace) -> None:
    rows = []
    for (name, is_proportional, has_outages), known in KNOWN_COSTS.items():
        if name not in (arguments.cases or [name]):
            continue
        case = varied(name, is_proportional, has_outages)
        result, seconds, plain_seconds = solved(case, load(name), line_outages=has_outages)
        if result.cost is None:
            print(result)
            continue
        assert not broken_rules(result)
        what = " and ".join(["curtailment"] * is_proportional + ["outages"] * has_outages)
        excess = f"{result.cost / known - 1:+.5%}" if case.name == name else ""
        rate = max(replayed(result, 20_000)["each"]["all"])
        over_ipopt = seconds / cpu_timed(partial(ipopt, case, outages=True))[1] if name == "ieee118-gas48" else ""
        rows.append([case.name, what, result.cost, excess, f"{rate:.2%}", seconds / plain_seconds, over_ipopt])
    header = ["case", "with", "cost, $", "over the known", "worst limit", "plain solves", "of IPOPT's time"]
    print_table(header, rows, "Proportional curtailment and line outages, replayed on 20,000 paths")


def large_outages(arguments: argparse.Namespace) -> None:
    name = "pegase1354-gaslib135"
    case = varied(name, False, True)
    result, seconds, plain_seconds = solved(case, load(name), line_outages=True)
    setup = f"import guarantees; case = guarantees.varied({name!r}, False, True); solve = guarantees.solve_ready"
    added = [peak_memory(setup, f"solve(case, line_outages={is_on})") for is_on in (False, True)]
    pairs = len(case.lines) * len(result.summary["outages"]["held"])
    rows = [[case.name, f"{pairs:,}", seconds / plain_seconds, *added, verdict(result)]]
    print_table(
        ["case", "pairs", "plain solves", "MiB without", "MiB with", "checker"], rows, "Outages on a large grid"
    )


def line_pack(arguments: argparse.Namespace) -> None:
    """A plain solve is that of the case with its storages."""
    known = {"pjm5-gas7": 922_015.28, "ieee118-gas48": 8_398_018.63}
    rows = []
    for name in arguments.cases or known:
        plain = load(name)
        case = plain.replace(
            linepack_buffer=True,
            storages=None,
            generators=plain.generators.assign(storage=""),
            gas_loads=plain.gas_loads.assign(storage=""),
            wells=plain.wells.assign(participation=plain.wells["flow_max_t_per_h"]),
            mixture=replace(plain.mixture, autocorrelation=tuple(AUTOCORRELATION)),
        )
        result, seconds, plain_seconds = solved(case, plain)
        if result.cost is None:
            print(result)
            continue
        assert not broken_rules(result)
        excess = f"{result.cost / known[name] - 1:+.5%}" if plain.name in known else ""
        rates = f"{result.summary['sampled']['rate']:.2%}", f"{max(replayed(result)['each']['pressure']):.2%}"
        stages = result.summary["seconds"]
        sampling = f"{stages['sampling'] / sum(stages.values()):.0%}"
        rows.append([name, f"{result.cost:,.2f}", excess, *rates, seconds / plain_seconds, sampling])
    header = ["case", "cost, $", "over the known", "jccopf's check", "replay", "plain solves", "of it the check"]
    print_table(header, rows, "Line pack as the buffer: the worst pressure, replayed on 10,000 paths")


PARTS = {"line-pack": line_pack, "limits": limits, "large-outages": large_outages, "joint": joint, "held-out": held_out}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--cases", nargs="+", metavar="NAME")
    parser.add_argument("--days", type=int, default=40, help="of the holdout, evenly spread; 0 for all")
    arguments = parser.parse_args()
    print(machine())
    with threadpool_limits(1):
        for part in arguments.parts or PARTS:
            PARTS[part](arguments)


if __name__ == "__main__":
    main()
