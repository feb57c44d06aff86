"""The errors of a case's horizon, as the options ask for them."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.uncertain import horizon_faults, named_as_in, uncertainty_faults
from jccopf.chance import learning
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.rule import ReserveRule
from jccopf.elements import chance_kinds, outages
from jccopf.errors import Fault, InputError, raise_faults, require_choice
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture, as_mixture
from jccopf.options import Options
from jccopf.uncertainty import DEFAULT_KIND, KINDS

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Errors:
    extremes: UncertaintySet
    mixture: Mixture | None = None
    details: dict[str, Any] = field(default_factory=dict)  # for the summary
    seconds: dict[str, float] = field(default_factory=dict)


def errors_of(case: Case, options: Options) -> Errors:
    """The errors of the case's horizon, once it is clear that the case can carry them."""
    if options.uncertainty == "deterministic":
        raise_faults(horizon_faults(case), case.name)
        return _of_mixture(Mixture.certain(case.periods, case.wind_farms.index.tolist()), options)
    model = None if options.error_model is None else as_model(options.error_model, options.seed)
    source = _source(case, options, model)
    label = source.source if isinstance(source, History) else "the mixture"
    faults = horizon_faults(case, source if isinstance(source, Mixture) else None)
    raise_faults(
        faults + uncertainty_faults(case, source.variables, label, given_shares=not options.chooses_shares), case.name
    )
    if source.variables and options.uncertainty == "rule":
        rule = ReserveRule.of(case, Exposure(case, source.variables), options.reserve_rule)
        return Errors(rule, details={"reserve_rule": options.reserve_rule})
    if source is case.history and case.history is not None:
        source = learning.without_look_ahead(case, case.history, options.later_history == "borrow")
    if source.variables and options.uncertainty == "robust":
        return Errors(learning.box(case, source, options.seed))
    if source.variables and options.uncertainty == "scenario":
        chosen = learning.scenarios(case, source, options.scenarios, options.seed)
        return Errors(chosen, details={"scenarios": options.scenarios})
    if isinstance(source, Mixture):
        return _of_mixture(source, options)
    return _learned(case, source, model or as_model(DEFAULT_KIND, options.seed), options)


def _source(case: Case, options: Options, model: ErrorModel | None) -> History | Mixture:
    if options.mixture is not None:
        return named_as_in(case, as_mixture(options.mixture))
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
    if case.mixture is None and options.uncertainty == "rule":
        return Mixture.certain(case.periods, case.wind_farms.index.tolist())
    if case.mixture is None and len(case.wind_farms):
        cause = "it is missing, and so is mixture.json. A case with wind farms needs one of them, or a given mixture."
        raise InputError(Fault("history.csv", None, None, cause))
    return case.mixture or Mixture.certain(case.periods)


def _of_mixture(mixture: Mixture, options: Options, **more: Any) -> Errors:
    return Errors(quantiles_of(mixture, options), mixture, **more)


def quantiles_of(mixture: Mixture, options: Options) -> Quantiles:
    for kind in options.epsilon_for or ():
        require_choice("A kind of limit in epsilon_for", kind, (*chance_kinds(), outages.KIND))
    return Quantiles(mixture, options.epsilon, options.epsilon_for or {})


def as_model(given: ErrorModel | StrPath, seed: int) -> ErrorModel:
    from jccopf.uncertainty.model import ErrorModel, read_model

    if isinstance(given, ErrorModel):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given not in KINDS and os.path.lexists(given)):
        return read_model(os.fspath(given))
    if given not in KINDS:
        raise InputError(f"The error model is {given!r}; it must be a saved model, or one of {', '.join(KINDS)}.")
    return ErrorModel(given, random_state=seed)


def _learned(case: Case, history: History, model: ErrorModel, options: Options) -> Errors:
    seconds = {}
    if not hasattr(model, "variables_"):
        _log.info("Learning the errors from %s rows of %s", f"{len(history):,}", history.source)
        model = learning.fitted(model, case, history)
        seconds = dict(model.seconds_)
    model.warn_if_short(options.epsilon)
    facts = {
        "kind": model.kind,
        "rows": model.n_samples_,
        "dirichlet_components": model.dirichlet_components_,
        "components": model.n_components_,
    }
    mixture = learning.predicted(model, case, history.variables)
    return _of_mixture(mixture, options, details={"error_model": facts}, seconds=seconds)
