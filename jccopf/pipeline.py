"""The main job: check the case, learn its errors, dispatch it, and check the answer."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from jccopf.case.case import Case
from jccopf.case.copper_plate import without_gas_network
from jccopf.case.given import as_case
from jccopf.dispatch.ccp.settings import CcpSettings
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.dispatch.settings import Settings
from jccopf.files.documents import FORMAT
from jccopf.files.text import StrPath
from jccopf.margins.request import ErrorRequest, errors_of
from jccopf.mixture import Mixture
from jccopf.model.extension import Model
from jccopf.result.result import Result

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

_log = logging.getLogger(__name__)


def solve(
    case: Case | StrPath,
    epsilon: float = 0.05,
    mixture: Mixture | StrPath | None = None,
    *,
    method: str = "sqp",
    solver: str | None = None,
    participation: str = "fixed",
    time_limit: float | None = None,
    seed: int = 0,
    error_model: ErrorModel | StrPath | None = None,
    uncertainty: str = "chance",
    scenarios: int = 20,
    gas_network: bool = True,
    extend: Callable[[Model], object] | None = None,
    ccp: CcpSettings | None = None,
    certify: bool = False,
) -> Result:
    """Dispatch a case so that each limit holds with probability 1 − ε. Look at the result's `status`.

    mixture: the errors of each period. By default they are learned from the case's history.
    error_model: a kind, an `ErrorModel` or a saved one. One that is not fitted learns from the case's history.
    participation: "optimal" lets the dispatch choose each unit's share of the errors in each period.
    time_limit: in seconds, for the quantiles, the model and the solver together.
    uncertainty: "chance", or a rival: "robust", "scenario" (over so many `scenarios`) or "deterministic".
    gas_network: if false, all the gas nodes are one, with no pipes or pressures.
    extend: a function that adds cvxpy constraints and costs to the `Model` that it is handed.
    ccp: the settings of `method="ccp"`, the paper's convex-concave procedure.
    certify: also prove a `lower_bound` on the cost, as ccp always does.
    """
    settings = Settings(method, solver, participation, time_limit, extend, ccp, bool(certify))
    request = ErrorRequest(epsilon, mixture, error_model, uncertainty, scenarios, seed)
    case = as_case(case)
    if not gas_network:
        case = without_gas_network(case)
    errors = errors_of(case, request, settings.chooses_shares)
    _log.info("Dispatching %s by %s", case.name, method)
    result = Dispatcher(case, errors.extremes.variables, settings).solve(case, errors.extremes).result
    result.mixture = errors.mixture
    result.summary = {
        "format": FORMAT,
        **result.summary,
        "epsilon": float(epsilon),
        "uncertainty": uncertainty,
        "gas_network": bool(gas_network),
        "seed": int(seed),
        "device": _device(),
        **errors.details,
        "seconds": errors.seconds | result.summary["seconds"],
    }
    return result


def _device() -> str | None:
    """None where nothing needed JAX."""
    runtime = sys.modules.get("jccopf.uncertainty.runtime")
    return None if runtime is None else runtime.device_name()
