"""The main job: check the case, learn its errors, dispatch it, and check the answer."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jccopf.case.case import Case, evolve, without_gas_network
from jccopf.case.read import as_case
from jccopf.chance.request import errors_of
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.files.text import StrPath
from jccopf.options import Options
from jccopf.result.result import Result

_log = logging.getLogger(__name__)

_ENGINE = ("dispatch", "methods", "limits")  # the packages that log the steps of a dispatch


@Options.as_keywords("solve")
def solve(case: Case | StrPath, epsilon: float = Options.epsilon, mixture: Any = None, **options: Any) -> Result:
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
    dispatcher = Dispatcher(case, errors.extremes.variables, options)
    result, _ = dispatcher.solve(case, errors.extremes, seeks_least_epsilon=seeks_epsilon, verifies_prices=True)
    result.mixture = errors.mixture
    result.summary = {
        **result.summary,
        **options.for_summary(),
        "device": _device(),
        **errors.details,
        "seconds": errors.seconds | result.summary["seconds"],
    }
    return result


def _device() -> str | None:
    """None where nothing needed JAX."""
    runtime = sys.modules.get("jccopf.uncertainty.runtime")
    return None if runtime is None else runtime.device_name()


@contextmanager
def muted_progress(*stages: str) -> Iterator[None]:
    """A job of many dispatches tells of its own progress; the steps within each would bury that."""
    stages = (*stages, *_ENGINE) if "dispatch" in stages else stages
    levels = {logger: logger.level for logger in (logging.getLogger(f"jccopf.{stage}") for stage in stages)}
    for logger, level in levels.items():
        logger.setLevel(level or logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
