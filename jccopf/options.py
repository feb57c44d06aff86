"""Every option of `solve`, `commit`, `roll` and `sweep`, declared once.

Their keywords, their flags, the keys of a sweep's plan and the settings that a run must resume with all follow from
these declarations. An option that is added must leave the work as it was at its default.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jccopf.declarations import Check, Declared, JobOptions, above, between, fraction, option, whole
from jccopf.errors import require_choice

LEAST_EPSILON = 1e-12
LEAST_JOINT_EPSILON = 1e-3  # a smaller one would need too many samples to check
LEAST_HISTORY = 10  # periods
MOST_SCENARIOS = 100_000
MOST_WINDOWS = 10_000_000
MOST_GATE_HOURS = 168
UNCERTAINTIES = ("chance", "robust", "scenario", "deterministic", "rule")
LOST_LOAD_COST = 10_000.0  # $/MWh
LOST_GAS_COST = 40_000.0  # $/t
MOST_LOST_GAS_COST = 10_000_000
CCP_SOLVERS = ("gurobi", "scip", "clarabel")

# The jobs that take an option.
EVERY_JOB = ("solve", "commit", "roll", "sweep")
DISPATCHES = ("solve", "roll", "sweep")
ROLL = ("roll",)
COMMIT = ("commit", "roll")


@dataclass(frozen=True, kw_only=True)
class CcpSettings(Declared):
    """How `method="ccp"` runs. The first six are those of the paper's Algorithm 2.

    ρ has no unit, so that one default suits cases of any size. At ρ = 1, a slack of a typical pressure squared, or of a
    typical flow, costs what a typical unit or well does in a period.

    When the `time_limit` runs out, the result is the cheapest round in which the exact model holds.
    """

    rho: float = option(
        1e-3, "ρ¹, the first penalty on the slacks, relative to the typical cost of a unit or well", above(0)
    )
    kappa: float = option(2.0, "κ, the factor by which ρ grows after each round", above(1))
    rho_max: float = option(1e4, "the most that ρ grows to", above(0))
    cost_tolerance: float | None = option(
        None, "δ1, the most that the cost moves in the last round, in $ (default: 1e-5 of the cost)", above(0)
    )
    slack_tolerance: float = option(3e-7, "δ2, the largest slack at the end, as a share of its terms", above(0))
    max_rounds: int = option(60, "n_max, the most rounds after the relaxation", whole(1))
    mip_gap: float = option(1e-5, "the relative gap at which a MISOCP counts as solved", fraction("0.1%", 0.001))
    mip_nodes: int = option(200, "the most nodes that Gurobi or SCIP may search in each MISOCP", whole(1))

    def _conflicts(self) -> Iterator[str]:
        if self.rho > self.rho_max:
            yield f"rho is {self.rho:g}; it must be at most rho_max, {self.rho_max:g}."


def _ids(names: str | Iterable[object]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


SEED = whole(0, 2**63 - 1)
EPSILON = Check(
    float,
    lambda value: LEAST_EPSILON <= value <= 0.5,
    f"above 0 and at most 0.5, and the least that can be worked with is {LEAST_EPSILON:g}. For 5%, give 0.05",
)


def _epsilon_by_kind(value: Any) -> dict[str, float]:
    """Read a mapping, or texts such as line=0.01. The answer is empty if the value is neither, or repeats a kind."""
    try:
        if not isinstance(value, Mapping):
            pairs = [part.split("=") for text in _ids(value) for part in text.split(",")]
            value = dict(pairs) if len(dict(pairs)) == len(pairs) else {}
        return {_singular(kind.strip().lower()): float(epsilon) for kind, epsilon in value.items()}
    except (AttributeError, TypeError, ValueError):
        return {}


def _singular(word: str) -> str:
    return word.replace("ies", "y").removesuffix("s")


def _is_epsilon_by_kind(value: Any) -> bool:
    by_kind = _epsilon_by_kind(value)
    return bool(by_kind) and all(map(EPSILON.passes, by_kind.values()))


EPSILON_FOR = Check(
    _epsilon_by_kind,
    _is_epsilon_by_kind,
    "kinds of limit, each once and with an ε above 0 and at most 0.5, such as line=0.01 or {'line': 0.01}",
)


def rule_terms(rule: str) -> dict[str, float]:
    """The numbers of a rule such as 100MW+3%load, by unit. Empty where it is no rule."""
    units = {"mw": "MW", "%load": "%load", "%wind": "%wind"}
    terms = "".join(rule.lower().split()).split("+")
    matches = [re.fullmatch(rf"(\d{{1,6}}(?:\.\d*)?)({'|'.join(units)})", term) for term in terms]
    numbers = {units[match[2]]: float(match[1]) for match in matches if match}
    return {unit: numbers[unit] for unit in units.values() if unit in numbers} if len(numbers) == len(terms) else {}


def _spelt_rule(rule: str) -> str:
    return "+".join(f"{number:.12g}{unit}" for unit, number in rule_terms(rule).items())


RESERVE_RULE = Check(
    _spelt_rule,
    lambda rule: isinstance(rule, str) and bool(rule_terms(rule)),
    "a sum of MW, %load and %wind, each at most once, such as 200MW or 3%load+5%wind",
)


@dataclass(frozen=True, kw_only=True)
class Options(JobOptions):
    """What the user has asked for, checked. Every stage is handed this one object, and reads what concerns it."""

    epsilon: float = option(
        0.05, "ε, the probability with which a limit may be violated", EPSILON, EVERY_JOB, in_summary=True
    )
    epsilon_for: Mapping[str, float] | None = option(
        None,
        "a different ε for one kind of limit, such as line=0.01 or reserve=0.05; evaluate lists the kinds",
        EPSILON_FOR,
        EVERY_JOB,
        flag={"action": "append", "metavar": "KIND=X"},
        in_summary=True,
    )
    guarantee: str = option(
        "each",
        "what holds with probability 1 − ε: each limit in each period, all limits in a period, or all over the horizon",
        choices=("each", "period", "horizon"),
        jobs=EVERY_JOB,
        in_summary=True,
    )
    mixture: Any = option(
        None,
        "a Gaussian mixture of each period's forecast errors, used instead of learning one from the case's history",
        jobs=("solve", "commit", "roll"),
        flag={"type": Path, "metavar": "FILE"},
    )
    method: str = option(
        "sqp",
        "sequential quadratic programming (sqp), or the paper's convex-concave procedure (ccp)",
        choices=("sqp", "ccp"),
        jobs=DISPATCHES,
    )
    solver: str | None = option(
        None,
        f"the dispatch's solver: any that cvxpy knows (default: piqp), or for ccp one of {', '.join(CCP_SOLVERS)}",
        Check(str, lambda name: isinstance(name, str), "a solver's name"),
        EVERY_JOB,
        flag={"type": str.lower, "metavar": "NAME"},
    )
    participation: str = option(
        "fixed",
        "whether the units' participation factors are the case's own (fixed), or are optimised in each period",
        choices=("fixed", "optimal"),
        jobs=EVERY_JOB,
    )
    line_outages: bool = option(
        False,
        "keep each line's limit_emergency_mw after the loss of any one line that splits no island",
        Check(bool, lambda value: value in (True, False), "True or False. A list of lines goes in outages"),
        EVERY_JOB,
    )
    outages: Iterable[str] = option(
        (),
        "keep the emergency limits after the loss of any one of these lines only",
        Check(_ids, lambda ids: isinstance(ids, Iterable), "a list of lines"),
        ("solve", "commit", "roll"),
        flag={"nargs": "+", "action": "extend", "metavar": "ID"},
    )
    time_limit: float | None = option(
        None,
        "the most seconds for a dispatch (not counting the fit of its errors), or for the search for a commitment",
        Check(float, lambda seconds: seconds > 0, "a time limit in seconds, above 0"),
        EVERY_JOB,
        flag={"metavar": "SECONDS"},
        may_change=True,
    )
    seed: int = option(0, "the random seed; the same seed gives the same result", SEED, EVERY_JOB, in_summary=True)
    error_model: Any = option(
        None,
        "how errors are learned: conditional (the default), unconditional, trajectory or gaussian; or a fitted model",
        jobs=("solve", "commit", "roll"),
        flag={"metavar": "KIND|FILE"},
    )
    uncertainty: str = option(
        "chance",
        "how the plan allows for the errors: by chance constraints, or by one of the policies to compare them with",
        choices=UNCERTAINTIES,
        jobs=("solve", "roll"),
        in_summary=True,
    )
    scenarios: int = option(
        20,
        "how many samples of the errors a scenario dispatch must withstand",
        whole(1, MOST_SCENARIOS),
        ("solve", "roll"),
    )
    reserve_rule: str = option(
        "3%load+5%wind",
        "the reserve that a rule holds each way in each island with errors: a sum of MW, %load and %wind",
        RESERVE_RULE,
        ("solve", "roll"),
        flag={"metavar": "RULE"},
    )
    gas_network: bool = option(True, "model the gas network's pipes and pressures", jobs=DISPATCHES, in_summary=True)
    ac: bool = option(
        False, "supply the losses of the AC power flow, and keep ratings in MVA", jobs=EVERY_JOB, in_summary=True
    )
    fine_gas: bool = option(
        False,
        "keep the pressure limits during each period too, as checked by a finer simulation",
        jobs=EVERY_JOB,
        in_summary=True,
    )
    extend: Callable[..., object] | None = option(
        None,
        "a function that adds cvxpy constraints and costs to the `Model` that it is handed",
        Check(None, callable, "a function, which is handed the model"),
        ("solve", "roll"),
        flag=None,
    )
    ccp: CcpSettings | None = option(
        None,
        "the settings of the ccp method",
        Check(CcpSettings, lambda value: isinstance(value, CcpSettings), "a jccopf.CcpSettings"),
        ("solve", "roll"),
    )
    certify: bool = option(
        False, "also prove a lower bound on the cost, as ccp always does", jobs=("solve", "roll"), may_change=True
    )

    commit: bool = option(
        False, "choose which units run in each window, and carry their up and down times over", jobs=ROLL
    )
    keep: Iterable[str] = option(
        (),
        "generators whose status is not optimised: they follow the case's commitment, or are on if it has none",
        Check(_ids, lambda ids: isinstance(ids, Iterable), "a list of generators"),
        COMMIT,
        flag={"nargs": "+", "action": "extend", "metavar": "ID"},
    )
    gap: float = option(
        0.01, "the relative optimality gap at which the search for a commitment stops", fraction("1%", 0.01), COMMIT
    )

    step: int = option(
        1,
        "how many periods of each window are carried out before the next one is planned",
        whole(1, MOST_WINDOWS),
        ROLL,
        flag={"metavar": "PERIODS"},
    )
    gate_hours: float = option(
        0.0,
        "how many hours before its first period a plan is made. It sees no later error or forecast",
        between(0, MOST_GATE_HOURS),
        ROLL,
        flag={"metavar": "H"},
    )
    correct_forecasts: bool = option(
        False,
        "let a deterministic plan, or a rule, add the expected error to its forecasts, as chance constraints do",
        jobs=ROLL,
    )
    history_periods: int | None = option(
        None, "learn from only this many of the latest periods", whole(LEAST_HISTORY, MOST_WINDOWS), ROLL
    )
    half_life: float | None = option(
        None,
        "the age, in periods, at which a past error counts half as much as a new one",
        between(LEAST_HISTORY, MOST_WINDOWS),
        ROLL,
        flag={"metavar": "PERIODS"},
    )
    later_history: str = option(
        "wait",
        "learn only from the history before the horizon (wait), or also from the rows after it (borrow)",
        choices=("wait", "borrow"),
        jobs=EVERY_JOB,
    )
    reproducible: bool = option(
        False,
        "refit the Dirichlet process at fixed windows and not in the background, so that two runs agree",
        jobs=ROLL,
    )
    refit_every: int | None = option(
        None,
        "the windows between refits of the Dirichlet process (default: 24 if reproducible, else as few as possible)",
        whole(1, MOST_WINDOWS),
        ROLL,
        flag={"metavar": "WINDOWS"},
    )
    on_failure: str = option(
        "relax",
        "if a window is not solved, relax its margins as little as possible (relax), or end the run (stop)",
        choices=("relax", "stop"),
        jobs=ROLL,
        may_change=True,
    )
    settle: str = option(
        "ramps",
        "how far a running unit may move once the actuals are known: within its ramps, or within its booked reserves",
        choices=("ramps", "reserves"),
        jobs=ROLL,
    )
    lost_load_cost: float | None = option(
        None,
        f"the price in settling of lost load that has no shed_cost, in $/MWh (default: {LOST_LOAD_COST:,.0f}, or the "
        "case's highest if that is more)",
        between(1, 1_000_000),
        ROLL,
        flag={"metavar": "COST"},
    )
    lost_gas_cost: float | None = option(
        None,
        f"the price in settling of lost gas load that has no shed_cost, in $/t (default: at least "
        f"{LOST_GAS_COST:,.0f}, and so high that every unit that burns gas is cut first)",
        between(1, MOST_LOST_GAS_COST),
        ROLL,
        flag={"metavar": "COST"},
    )

    @property
    def uses_errors(self) -> bool:
        """Whether a plan needs past errors, or a mixture. A deterministic one and a rule need only the forecasts."""
        return self.correct_forecasts or self.uncertainty not in ("deterministic", "rule")

    @property
    def chooses_shares(self) -> bool:
        return self.participation == "optimal"

    @property
    def lost_lines(self) -> tuple[str, ...] | None:
        """The lines whose loss is to be held: None for none, and an empty list for all."""
        return tuple(self.outages) if self.outages or self.line_outages else None

    def for_summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name, declared in self.declarations().items() if declared.in_summary}

    def _conflicts(self) -> Iterator[str]:
        if self.mixture is not None and self.error_model is not None:
            yield "Give a mixture or an error model, not both."
        if self.error_model is not None and self.uncertainty != "chance" and not self.correct_forecasts:
            yield f"An error model is of no use to a {self.uncertainty} dispatch."
        if self.correct_forecasts and self.uncertainty not in ("deterministic", "rule"):
            yield f"correct_forecasts is for a deterministic dispatch or a rule, and not a {self.uncertainty} one."
        if self.epsilon_for and self.uncertainty != "chance":
            yield f"An ε by kind of limit is of no use to a {self.uncertainty} dispatch."
        if self.reserve_rule != Options.reserve_rule and self.uncertainty != "rule":
            yield f"A reserve rule is of no use to a {self.uncertainty} dispatch. Set uncertainty to rule."
        if self.guarantee != "each":
            yield from self._conflicts_of_guarantee(f"The guarantee for a {self.guarantee}")
        if self.fine_gas and not self.gas_network:
            yield "fine_gas simulates the gas network, so it is of no use where that network is left out."
        if self.ccp is not None and self.method != "ccp":
            yield f"Settings of the ccp method were given, but the method is {self.method}. Choose ccp."
        if self.method == "ccp" and self.solver is not None:
            require_choice("The ccp method's solver", self.solver.lower(), CCP_SOLVERS)

    def _conflicts_of_guarantee(self, it: str) -> Iterator[str]:
        if self.uncertainty != "chance":
            yield f"{it} is of no use to a {self.uncertainty} dispatch."
        if self.epsilon_for:
            yield f"{it} shares one ε out among all the limits, so no kind can have its own. Leave out epsilon_for."
        if self.epsilon < LEAST_JOINT_EPSILON:
            yield f"{it} is checked by sampling, which needs an ε of at least {LEAST_JOINT_EPSILON:g}."
