"""The one source of errors for a dispatch, whether it is a solve, a window of a run or a run of a sweep.

`ErrorSource` says where the errors come from. `extremes_of` turns a history or a mixture into the uncertainty set that
the options ask for. `errors_of` does both for a single horizon, and fits the model between them.
"""

from __future__ import annotations

import copy
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.uncertain import horizon_faults, named_as_in, uncertainty_faults
from jccopf.chance import learning
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.rule import ReserveRule
from jccopf.elements import chance_kinds, outages
from jccopf.errors import InputError, raise_faults, require_choice
from jccopf.files.text import StrPath, file_error
from jccopf.mixture import Mixture, as_mixture
from jccopf.options import Options
from jccopf.uncertainty import DEFAULT_KIND, KINDS

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ErrorSource:
    """Where a case's errors come from. The options' mixture or model wins, then the history, then the case's mixture.

    mixture: one that is taken as it is.
    model: otherwise a copy of the error model, unless the options need no errors.
    variables: the uncertain ones, as the case spells them; None where only a series can say what they are.
    """

    mixture: Mixture | None
    model: ErrorModel | None
    variables: tuple[str, ...] | None

    @classmethod
    def of(cls, case: Case, options: Options) -> ErrorSource:
        if (mixture := _fixed_mixture(case, options)) is not None:
            return cls(mixture, None, mixture.variables)
        if not options.uses_errors:
            return cls(None, None, None)
        model = copy.copy(as_model(options.error_model or DEFAULT_KIND, options.seed))
        if hasattr(model, "variables_"):
            return cls(None, model, named_as_in(case, Mixture.certain(1, model.variables_)).variables)
        return cls(None, model, None if case.history is None else case.history.variables)

    @property
    def learns(self) -> bool:
        """Whether the errors are still to be learned from a history."""
        return self.model is not None and not hasattr(self.model, "variables_")


def _fixed_mixture(case: Case, options: Options) -> Mixture | None:
    if options.mixture is not None:
        return named_as_in(case, as_mixture(options.mixture))
    if options.error_model is not None or case.history is not None:
        return None
    return case.mixture or (None if len(case.wind_farms) else Mixture.certain(case.periods))


def as_model(model: ErrorModel | StrPath, seed: int) -> ErrorModel:
    """An error model from itself, its file, or the name of its kind."""
    from jccopf.uncertainty.model import ErrorModel, read_model

    if isinstance(model, ErrorModel):
        return model
    if isinstance(model, os.PathLike) or (isinstance(model, str) and model not in KINDS and os.path.lexists(model)):
        return read_model(os.fspath(model))
    if model not in KINDS:
        raise InputError(f"The error model is {model!r}; it must be a saved model, or one of {', '.join(KINDS)}.")
    return ErrorModel(model, random_state=seed)


def extremes_of(
    case: Case,
    errors: History | Mixture,
    options: Options,
    *,
    seed: int | None = None,
    shift: np.ndarray | None = None,
    exposure: Exposure | None = None,
) -> UncertaintySet:
    """The uncertainty set that `options.uncertainty` makes of these errors. Only a rival takes a history.

    seed: of the scenarios, in place of the options' own.
    shift: periods x variables, added to a history's errors where a plan is not made for the bare forecast.
    exposure: the case's, where it is at hand.
    """
    kind = options.uncertainty if errors.variables else "chance"
    shift = np.zeros((1, 1)) if shift is None else shift
    if kind == "rule":
        return ReserveRule.of(case, exposure or Exposure(case, errors.variables), options.reserve_rule)
    if kind == "robust":
        box = learning.box(case, errors, options.seed)
        return replace(box, least=box.least + shift.min(0), most=box.most + shift.max(0))
    if kind == "scenario":
        scenarios = learning.scenarios(case, errors, options.scenarios, options.seed if seed is None else seed)
        return replace(scenarios, samples=scenarios.samples + shift)
    assert isinstance(errors, Mixture), "Chance constraints need a mixture."
    return quantiles_of(errors, options)


def quantiles_of(mixture: Mixture, options: Options) -> Quantiles:
    for kind in options.epsilon_for or ():
        require_choice("A kind of limit in epsilon_for", kind, (*chance_kinds(), outages.KIND))
    quantiles = Quantiles(mixture, options.epsilon, options.epsilon_for or {})
    if options.time_limit is not None:
        # Importing JAX and compiling the kernel would use up a short limit, so they come before its clock starts.
        quantiles(np.ones((mixture.periods, 1, len(mixture.variables))), options.epsilon)
    return quantiles


@dataclass(frozen=True)
class Errors:
    """The errors of one horizon."""

    extremes: UncertaintySet
    mixture: Mixture | None = None  # None for a rival of the chance constraints
    details: dict[str, Any] = field(default_factory=dict)  # for the summary
    seconds: dict[str, float] = field(default_factory=dict)  # of each stage of a fit


def errors_of(
    case: Case, options: Options, fit: Callable[[ErrorModel, Case, History], ErrorModel] = learning.fitted
) -> Errors:
    """The errors of the case's horizon, once it is clear that the case can carry them."""
    farms = tuple(case.wind_farms.index)
    if options.uncertainty == "deterministic":
        raise_faults(horizon_faults(case), case.name)
        certain = Mixture.certain(case.periods, farms)
        return Errors(quantiles_of(certain, options), certain)

    source = ErrorSource.of(case, options)
    errors: History | Mixture
    if source.mixture is not None:
        errors = source.mixture
        label = "the mixture"
    elif source.learns:
        errors = _history_to_learn_from(case, options)
        label = errors.source
    else:
        # A fitted model or a rule: only the variables are known so far.
        errors = Mixture.certain(case.periods, source.variables or (case.history.variables if case.history else farms))
        label = case.history.source if source.model is None and case.history else "the error model"
    faults = horizon_faults(case, source.mixture)
    faults += uncertainty_faults(case, errors.variables, label, given_shares=not options.chooses_shares)
    raise_faults(faults, case.name)

    is_chance = options.uncertainty == "chance" or not errors.variables
    details: dict[str, Any] = {}
    seconds: dict[str, float] = {}
    if source.model is not None and (is_chance or not source.learns):
        model = source.model
        if isinstance(errors, History):
            _log.info("Learning the errors from %s rows of %s", f"{len(errors):,}", errors.source)
            model = fit(model, case, errors)
            seconds = dict(model.seconds_)
        model.warn_if_short(options.epsilon)
        errors = learning.predicted(model, case, errors.variables)
        details["error_model"] = _summary_of(model)
    if not is_chance and (setting := {"rule": "reserve_rule", "scenario": "scenarios"}.get(options.uncertainty)):
        details[setting] = getattr(options, setting)
    mixture = errors if is_chance and isinstance(errors, Mixture) else None
    return Errors(extremes_of(case, errors, options), mixture, details, seconds)


def _summary_of(model: ErrorModel) -> dict[str, Any]:
    return {
        "kind": model.kind,
        "rows": model.n_samples_,
        "dirichlet_components": model.dirichlet_components_,
        "components": model.n_components_,
    }


def _history_to_learn_from(case: Case, options: Options) -> History:
    borrows_later = options.later_history == "borrow"
    history = learning.with_later_holdout(case) if borrows_later else case.history
    if history is not None:
        return learning.without_look_ahead(case, history, borrows_later)
    if options.error_model is not None:
        cause = "it is missing, so the error model has nothing to learn from."
    else:
        cause = "it is missing, and so is mixture.json. A case with wind farms needs one of them, or a given mixture."
    if learning.with_later_holdout(case) is not None:
        cause += learning.HOW_TO_BORROW
    raise file_error("history.csv", cause)
