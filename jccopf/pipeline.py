"""The main job: check the case, learn its errors, dispatch it, and check the answer."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from jccopf.case.case import Case, evolve, without_gas_network
from jccopf.case.read import as_case
from jccopf.chance.request import errors_of, quantiles_of
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.dispatch.guarantee import LEAST, rounded_up
from jccopf.dispatch.outcome import Clock
from jccopf.files.documents import FORMAT
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

_MOST_EPSILON, _CLOSE_ENOUGH, _LEAST_TRIAL_SECONDS = 0.5, 1.1, 5.0


@Options.as_keywords("solve")
def solve(
    case: Case | StrPath, epsilon: float = Options.epsilon, mixture: Mixture | StrPath | None = None, **options: Any
) -> Result:
    """Dispatch a case so that each limit holds with probability 1 − ε. Look at the result's `status`."""
    return solve_with(case, Options.given_to("solve", epsilon=epsilon, mixture=mixture, **options))


def case_for(case: Case | StrPath, options: Options) -> Case:
    """The case as it is to be dispatched."""
    case = as_case(case)
    if options.uncertainty == "rule":  # its reserve is what it says, however much wind is spilled
        case = evolve(case, curtailment="fixed")
    return case if options.gas_network else without_gas_network(case)


def solve_with(case: Case | StrPath, options: Options, seeks_epsilon: bool = True) -> Result:
    case = case_for(case, options)
    errors = errors_of(case, options)
    _log.info("Dispatching %s by %s", case.name, options.method)
    result = Dispatcher(case, errors.extremes.variables, options).solve(case, errors.extremes).result
    if seeks_epsilon and result.status == "infeasible" and errors.mixture is not None and options.time_limit is None:
        _tell_least_epsilon(result, errors.mixture, options)
    result.mixture = errors.mixture
    result.summary = {
        "format": FORMAT,
        **result.summary,
        **options.for_summary(),
        "device": _device(),
        **errors.details,
        "seconds": errors.seconds | result.summary["seconds"],
    }
    return result


def _tell_least_epsilon(result: Result, mixture: Mixture, options: Options) -> None:
    """Bisect on ε. A trial that takes long counts as a failure, so the answer may be too high, but never too low."""
    summary, case = result.summary, result.case
    if not mixture.covariances.any() or any(note.startswith(LEAST) for note in summary["notes"]):
        return
    _log.info("Looking for the least ε that leaves a dispatch")
    clock, seconds = Clock(), max(_LEAST_TRIAL_SECONDS, summary["solve_seconds"] / 2)
    failed, least, epsilon = options.epsilon, math.inf, _MOST_EPSILON
    while failed < epsilon < least and least > _CLOSE_ENOUGH * failed:
        trial = replace(
            options, epsilon=epsilon, time_limit=seconds, certify=False, method="sqp", ccp=None, solver=None
        )
        with muted_progress("dispatch"):
            found = Dispatcher(case, mixture.variables, trial).solve(case, quantiles_of(mixture, trial))
        failed, least = (failed, epsilon) if found.result.status == "solved" else (epsilon, least)
        epsilon = rounded_up(math.sqrt(failed * min(least, _MOST_EPSILON)))
    summary["seconds"]["least ε"] = clock.elapsed
    if least < math.inf:
        summary["least_epsilon"] = least
        summary["notes"].append(f"{LEAST} is {least:g}.")


def _device() -> str | None:
    """None where nothing needed JAX."""
    runtime = sys.modules.get("jccopf.uncertainty.runtime")
    return None if runtime is None else runtime.device_name()


@contextmanager
def muted_progress(*stages: str) -> Iterator[None]:
    """A job of many dispatches tells of its own progress; the steps within each would bury that."""
    levels = {logger: logger.level for logger in (logging.getLogger(f"jccopf.{stage}") for stage in stages)}
    for logger, level in levels.items():
        logger.setLevel(level or logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
