"""What the user has said about the errors, and the errors of a case's horizon that follow from it."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.uncertain import horizon_faults, named_as_in, uncertainty_faults
from jccopf.errors import Fault, InputError, raise_faults, require_choice
from jccopf.files.text import StrPath
from jccopf.margins import learning
from jccopf.margins.extremes import Extremes, Quantiles
from jccopf.mixture import Mixture, as_mixture

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

_log = logging.getLogger(__name__)

UNCERTAINTIES = ("chance", "robust", "scenario", "deterministic")
LEAST_EPSILON = 1e-12
MOST_SCENARIOS = 100_000


@dataclass(frozen=True)
class ErrorRequest:
    epsilon: float = 0.05
    mixture: Mixture | StrPath | None = None
    model: ErrorModel | StrPath | None = None
    uncertainty: str = "chance"
    scenarios: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("uncertainty", self.uncertainty, UNCERTAINTIES)
        causes = []
        if not (isinstance(self.epsilon, Real) and 0 < self.epsilon <= 0.5):
            causes.append(f"epsilon is {self.epsilon!r}; it must be above 0 and at most 0.5. For 5%, give 0.05.")
        elif self.epsilon < LEAST_EPSILON:
            causes.append(f"epsilon is {self.epsilon!r}; the least that can be worked with is {LEAST_EPSILON:g}.")
        for name, value, least, most in (
            ("seed", self.seed, 0, 2**63 - 1),
            ("scenarios", self.scenarios, 1, MOST_SCENARIOS),
        ):
            if not (isinstance(value, Integral) and least <= value <= most):
                causes.append(f"{name} is {value!r}; it must be a whole number from {least} to {most:,}.")
        if self.mixture is not None and self.model is not None:
            causes.append("Give a mixture or an error model, not both.")
        if self.model is not None and self.uncertainty != "chance":
            causes.append(f"An error model is of no use to a {self.uncertainty} dispatch.")
        raise_faults(Fault(None, None, None, cause) for cause in causes)


@dataclass(frozen=True)
class Errors:
    extremes: Extremes
    mixture: Mixture | None = None
    details: dict[str, Any] = field(default_factory=dict)  # for the summary
    seconds: dict[str, float] = field(default_factory=dict)


def errors_of(case: Case, request: ErrorRequest, chooses_shares: bool = False) -> Errors:
    """The errors of the case's horizon, once it is clear that the case can carry them."""
    if request.uncertainty == "deterministic":
        raise_faults(horizon_faults(case), case.name)
        return _of_mixture(Mixture.certain(case.periods, case.wind_farms.index.tolist()), request)
    model = None if request.model is None else as_model(request.model, request.seed)
    source = _source(case, request, model)
    label = source.source if isinstance(source, History) else "the mixture"
    faults = horizon_faults(case, source if isinstance(source, Mixture) else None)
    raise_faults(faults + uncertainty_faults(case, source.variables, label, given_shares=not chooses_shares), case.name)
    if source.variables and request.uncertainty == "robust":
        return Errors(learning.box(case, source, request.seed))
    if source.variables and request.uncertainty == "scenario":
        chosen = learning.scenarios(case, source, request.scenarios, request.seed)
        return Errors(chosen, details={"scenarios": int(request.scenarios)})
    if isinstance(source, Mixture):
        return _of_mixture(source, request)
    return _learned(case, source, model or as_model("conditional", request.seed), request)


def _source(case: Case, request: ErrorRequest, model: ErrorModel | None) -> History | Mixture:
    if request.mixture is not None:
        return named_as_in(case, as_mixture(request.mixture))
    if model is not None and hasattr(model, "variables_"):
        nothing = Mixture.certain(1, model.variables_).means[0, :0]
        return named_as_in(
            case, History(tuple(model.variables_), nothing[:, 0], nothing, nothing, source="the error model")
        )
    if case.history is not None:
        return case.history
    if model is not None:
        raise InputError(
            Fault("history.csv", None, None, "it is missing, so the error model has nothing to learn from.")
        )
    if case.mixture is None and len(case.wind_farms):
        cause = "it is missing, and so is mixture.json. A case with wind farms needs one of them, or a given mixture."
        raise InputError(Fault("history.csv", None, None, cause))
    return case.mixture or Mixture.certain(case.periods)


def _of_mixture(mixture: Mixture, request: ErrorRequest, **more: Any) -> Errors:
    return Errors(Quantiles(mixture, float(request.epsilon)), mixture, **more)


def as_model(given: ErrorModel | StrPath, seed: int) -> ErrorModel:
    from jccopf.uncertainty.model import KINDS, ErrorModel, read_model

    if isinstance(given, ErrorModel):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given not in KINDS and os.path.lexists(given)):
        return read_model(os.fspath(given))
    if given not in KINDS:
        raise InputError(f"The error model is {given!r}; it must be a saved model, or one of {', '.join(KINDS)}.")
    return ErrorModel(given, random_state=seed)


def _learned(case: Case, history: History, model: ErrorModel, request: ErrorRequest) -> Errors:
    seconds = {}
    if not hasattr(model, "variables_"):
        _log.info("Learning the errors from %s rows of %s", f"{len(history):,}", history.source)
        model = learning.fitted(model, case, history)
        seconds = dict(model.seconds_)
    model.warn_if_short(request.epsilon)
    facts = {
        "kind": model.kind,
        "rows": model.n_samples_,
        "dirichlet_components": model.dirichlet_components_,
        "components": model.n_components_,
    }
    mixture = learning.predicted(model, case, history.variables)
    return _of_mixture(mixture, request, details={"error_model": facts}, seconds=seconds)
