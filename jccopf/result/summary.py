"""A result's summary: its totals, and a few lines about it for the terminal.

format: 2. A result of format 1 was solved with the defaults of its release, which are filled into its case.
status: `solved`, `infeasible`, `not_converged` or `time_limit`.
cost: the total cost in $, or null unless the case is solved.
costs: the parts of the cost.
epsilon, epsilon_for, guarantee, participation, method, solver, uncertainty, gas_network, seed: as they were set.
ac, fine_gas, scenarios, reserve_rule, line_outages: as they were set, where they apply.
iterations: the number of the method's rounds.
solve_seconds: the time from a loaded case and a mixture to the dispatch: quantiles, model and solver.
seconds: each stage's time.
mean_reserve_up_mw, mean_reserve_down_mw: the total reserve of all units, averaged over the periods.
shed_mwh, shed_gas_t, spill_mwh: the load, gas load and wind that are shed or spilled.
loss_mwh: with `ac`, the losses that the schedule supplies.
co2_t, co2_by_carrier_t: where some generator has a `co2_t_per_mwh`: the emissions of the scheduled output.
weymouth_gap: the worst relative mismatch of a pipe.
sampled: where only sampling can check the guarantee: the `rate` found, its 95% `interval`, and the `samples`.
fine_pressures: with `fine_gas`: how far a finer pressure still goes `above_bar` a maximum and `below_bar` a minimum,
    the `solves` that it took, and their `added_cost`.
plain_cost: under a joint guarantee, the cost with ε for each limit alone.
least_epsilon: where it is infeasible, the least ε for which a dispatch was found.
outages: the lines whose loss is `held`, those `left_out` as they split an island, and the `binding` pairs.
error_model: where one was used: its `kind`, `rows`, `dirichlet_components` and `components`.
device: where JAX ran; null where nothing needed it.
cut_short: true where the time limit ended the search for a cheaper dispatch.
lower_bound, bound_from, optimality_gap: where a bound was proved. The gap is (cost − bound) / abs(cost).
ccp: what that method did. `ended_by` is `converged`, `max_rounds`, `stalled`, `time_limit`, `infeasible` or `failed`.
    `directions_proved` and `directions_open` count the directions that the bounds fixed, and did not.
    `misocps_cut_short` counts the `misocps` that left their gap open. `restarted`: the rounds stalled, and began
    again. `polished`: Newton steps moved the point onto the exact model. `settings` has all of them.
notes: sentences for the reader, such as why there is no dispatch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jccopf.case.case import Case
from jccopf.elements.element import Schedule
from jccopf.errors import counted, listed
from jccopf.files.text_tables import labelled_lines
from jccopf.result.carriers import emissions
from jccopf.result.schedule import cost_by_period

_ENDINGS = {"infeasible": "is infeasible", "not_converged": "did not converge", "time_limit": "ran out of time"}
_JOINT = {"period": " for all limits in a period", "horizon": " for all limits over the horizon"}
_SAMPLED = {"period": "in the worst period, some limit breaks", "horizon": "over the horizon, some limit breaks"}


def totals(case: Case, schedule: Schedule, added_cost: float | None = None) -> dict[str, Any]:
    """The summary's costs and totals. `added_cost` is that of the user's own extension of the model."""
    costs = {part: float(cost.sum()) for part, cost in cost_by_period(case, schedule).items()}
    if added_cost is not None:
        costs["added"] = added_cost
    hours = case.period_hours
    with_shares = [columns for columns in schedule.values() if "participation" in columns]
    return {
        "cost": sum(costs.values()),
        "costs": costs,
        "mean_reserve_up_mw": float(sum(columns["reserve_up_mw"].sum() for columns in with_shares) / case.periods),
        "mean_reserve_down_mw": float(sum(columns["reserve_down_mw"].sum() for columns in with_shares) / case.periods),
        "shed_mwh": float(hours * schedule["loads"]["shed_mw"].sum()),
        "shed_gas_t": float(hours * schedule["gas_loads"]["shed_t_per_h"].sum()),
        "spill_mwh": float(hours * schedule["wind_farms"]["spill_mw"].sum()),
        **emissions(case, schedule["generators"]["p_mw"]),
    }


def proved_bound(cost: float, bound: float) -> dict[str, float]:
    """The summary's bound and gap. A dispatch keeps its rules only to a tolerance, so it may cost a little less."""
    bound = min(bound, cost)
    return {"lower_bound": bound, "optimality_gap": (cost - bound) / max(abs(cost), 1.0)}


def describe(name: str, summary: Mapping[str, Any]) -> str:
    """The summary as text for the terminal."""
    return "\n".join([labelled_lines(_headline(name, summary), _rows(summary)), *summary.get("notes", ())])


def proved_gap(gap: float) -> str:
    """The gap as a percentage. It is rounded up, so that it never claims more than was proved."""
    return f"{max(np.ceil(1e5 * gap), 1) / 1e5:.3%}"


def promise(summary: Mapping[str, Any]) -> str:
    """What ε stands for, such as "at ε = 0.05 (0.01 for line limits)"."""
    others = ", ".join(f"{epsilon:g} for {kind} limits" for kind, epsilon in (summary.get("epsilon_for") or {}).items())
    joint = _JOINT.get(summary.get("guarantee", ""), "")
    return f"at ε = {summary['epsilon']:g}{joint}" + (f" ({others})" if others else "")


def sampled_rate(summary: Mapping[str, Any]) -> str:
    """What the check on fresh samples found."""
    test = summary["sampled"]
    low, high = test["interval"]
    what = _SAMPLED.get(summary.get("guarantee", ""), f"the worst {test['kind']} breaks")
    return f"{what} in {test['rate']:.2%} of {test['samples']:,} fresh samples (95% interval: {low:.2%} to {high:.2%})"


def emitted(summary: Mapping[str, Any]) -> str:
    """The CO2 of a result or a run, in all and by carrier."""
    parts = ", ".join(f"{carrier} {tonnes:,.0f} t" for carrier, tonnes in summary["co2_by_carrier_t"].items())
    return f"{summary['co2_t']:,.0f} t of CO2 ({parts})"


def outages_held(summary: Mapping[str, Any]) -> str:
    """Which losses of lines are held, which bind, and which are left out."""
    outages = summary["outages"]
    parts = [f"{counted(len(outages['held']), 'line')} may be lost, one at a time"]
    if "binding" in outages:
        pairs = [f"{pair['line']} after {pair['lost']}" for pair in outages["binding"]]
        parts.append(f"binding: {listed(pairs) or 'none'}")
    if outages["left_out"]:
        parts.append(f"left out, as the loss splits an island: {listed(outages['left_out'])}")
    return "; ".join(parts)


def _headline(name: str, summary: Mapping[str, Any]) -> str:
    kind = summary.get("uncertainty", "chance")
    under = promise(summary) if kind == "chance" and summary.get("epsilon") else f"({kind})"
    if summary["status"] != "solved":
        return f"{name} {_ENDINGS[summary['status']]} {under}."
    how = f"{summary['method']} with {summary['solver']}, {counted(summary['iterations'], 'round')}"
    return f"{name} is solved {under}, at a cost of ${summary['cost']:,.2f} ({how})."


def _rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "costs" in summary:
        parts = [f"{part.replace('_', ' ')} ${cost:,.0f}" for part, cost in summary["costs"].items() if round(cost)]
        yield "cost", ", ".join(parts) or "none"
        up = summary["mean_reserve_up_mw"]
        down = summary["mean_reserve_down_mw"]
        yield "reserves", f"{up:,.1f} MW up, {down:,.1f} MW down on average ({summary['participation']} shares)"
        yield "shed", f"{summary['shed_mwh']:,.1f} MWh of power, {summary['shed_gas_t']:,.1f} t of gas"
        yield "spilled", f"{summary['spill_mwh']:,.1f} MWh of wind"
        if "loss_mwh" in summary:
            yield "losses", f"{summary['loss_mwh']:,.1f} MWh; an AC power flow confirms them and the ratings"
        if "co2_t" in summary:
            yield "emitted", emitted(summary)
        yield "checked", f"the exact model holds; the worst Weymouth gap is {summary['weymouth_gap']:.1e}"
        if fine := summary.get("fine_pressures"):
            excess = max(fine["above_bar"], fine["below_bar"])
            price = f"${max(fine['added_cost'], 0):,.0f} more, in {counted(fine['solves'], 'solve')}"
            yield "fine gas", f"within each period, the pressures keep their limits to {excess:.2f} bar, for {price}"
        if "outages" in summary:
            yield "outages", outages_held(summary)
        if "sampled" in summary:
            yield "sampled", sampled_rate(summary)
        if "plain_cost" in summary:
            yield "guarantee", f"${summary['cost'] - summary['plain_cost']:,.0f} more than with ε for each limit alone"
    if summary.get("lower_bound") is not None:
        gap = summary.get("optimality_gap")
        proved = "" if gap is None else f", so it is within {proved_gap(gap)} of the optimum"
        yield "bound", f"no dispatch costs less than ${summary['lower_bound']:,.2f}{proved}"
    if model := summary.get("error_model"):
        count = model["dirichlet_components"]
        process = "" if count is None else f" (the Dirichlet process found {count})"
        components = counted(model["components"], "component")
        yield "errors", f"{model['kind']} model of {model['rows']:,} rows, {components}{process}"
    if summary.get("device"):
        yield "JAX", summary["device"]
    if "seconds" in summary:
        yield "time", ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in summary["seconds"].items())
