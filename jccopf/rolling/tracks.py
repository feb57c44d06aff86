"""Each window's mixture: a given one, a fitted model's, or that of a model that goes on learning."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.uncertain import named_as_in
from jccopf.chance.learning import capacities, injections
from jccopf.chance.request import as_model
from jccopf.errors import InputError, JccopfWarning
from jccopf.mixture import Mixture, as_mixture
from jccopf.options import Options
from jccopf.processes import end_with_parent
from jccopf.rolling.past import Past
from jccopf.rolling.timeline import Outlook, dated, repeated_rows
from jccopf.uncertainty import DEFAULT_KIND, kind_named

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

REFIT_EVERY = 24
Job = Callable[[], int]
_NICENESS = 10
_IDLE_SECONDS = 60  # Then the process ends and frees its memory. The next refit has to start another.


class Count(NamedTuple):
    components: int
    window: int  # whose history it was found in


class InLine:
    """Refits within the window, so that the same data give the same run."""

    failure: str | None = None
    is_free = True

    def __init__(self) -> None:
        self._found: Count | None = None

    def submit(self, job: Job, window: int) -> None:
        self._found = Count(job(), window)

    def collect(self) -> Count | None:
        found, self._found = self._found, None
        return found

    def close(self) -> None:
        """Nothing runs beside the windows."""


class Background:
    """Refits in a process of its own; no method waits for it. `multiprocessing` would run the user's script again."""

    def __init__(self) -> None:
        self.failure: str | None = None
        self._executor: Any = None
        self._running: Future[int] | None = None
        self._window = 0

    @property
    def is_free(self) -> bool:
        return self._running is None and self.failure is None

    def submit(self, job: Job, window: int) -> None:
        import loky

        try:
            self._executor = self._executor or loky.ProcessPoolExecutor(
                1,
                timeout=_IDLE_SECONDS,
                initializer=_stand_back,
                initargs=(os.getpid(),),
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
            )
            self._running, self._window = self._executor.submit(job), window
        except (AssertionError, OSError, RuntimeError) as error:  # a daemon asserts that it starts no process
            self.failure = f"it could not be started: {error}"

    def collect(self) -> Count | None:
        if self._running is None or not self._running.done():
            return None
        done, self._running = self._running, None
        if (error := done.exception()) is None:
            return Count(done.result(), self._window)
        self.failure = " ".join(f"{type(error).__name__}: {error}".split())
        self.close()
        return None

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = self._running = None


def _stand_back(parent_pid: int) -> None:
    """Leave the processor to the windows, and end when the run does."""
    end_with_parent(parent_pid)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


class Tracks:
    """`variables` is None until the series says what they are."""

    def __init__(self, case: Case, options: Options) -> None:
        self._case, self._options = case, options
        self.given = _given_mixture(case, options)
        self.model: ErrorModel | None = None
        self.variables = None if self.given is None else self.given.variables
        self.learns = self.is_fitted = False
        if self.given is None and options.uses_errors:
            self.model = copy.copy(as_model(options.error_model or DEFAULT_KIND, options.seed))
            self.is_fitted = hasattr(self.model, "variables_")
            self.learns = not self.is_fitted
            if self.is_fitted:
                self.variables = named_as_in(case, Mixture.certain(1, self.model.variables_)).variables
            elif case.history is not None:
                self.variables = case.history.variables
        self.offline = InLine() if options.reproducible else Background()
        self.refit_every = options.refit_every or (REFIT_EVERY if options.reproducible else 1)
        self.refit_window = self.submitted = 0  # the windows whose history gave N, and went to the last refit
        self._has_told = False

    @property
    def follows_errors(self) -> bool:
        """Whether a mixture's mean is news about the period, and not just the bias of all forecasts."""
        return self.model is not None and kind_named(self.model.kind).follows_errors

    def state(self) -> dict[str, Any]:
        """All that a run must store to go on, as JSON's own types and NumPy arrays.

        refit_window, submitted: the windows whose history gave N, and went to the last refit.
        model: what a model's file holds, with its own format number; None unless the run has fitted one itself.
        """
        state = {"refit_window": self.refit_window, "submitted": self.submitted}
        if self.model is None or not (self.learns and self.is_fitted):
            return state | {"model": None}
        from jccopf.uncertainty.model import model_document

        return state | {"model": model_document(self.model)}

    def restore(self, state: dict[str, Any], label: str) -> None:
        """Go on from a `state`, which was stored in the file `label`."""
        self.refit_window, self.submitted = int(state["refit_window"]), int(state["submitted"])
        if state["model"] is not None:
            from jccopf.uncertainty.model import model_of_document

            self.model, self.is_fitted = model_of_document(state["model"], label), True

    def mixture(self, window: int, first: int, outlook: Outlook, past: Past) -> tuple[Mixture, dict[str, Any]]:
        """The errors of the outlook, and facts for the window's row. The run began at the time `first`."""
        start = int(outlook.time[0])
        if self.given is not None:
            mixture = self.given.select(repeated_rows(self._case, self.given.periods, first, start))
            return mixture, {"components": _component_count(mixture)}
        assert self.model is not None
        facts = self._learn(self.model, window, past) if self.learns else {}
        issued = None if outlook.issued is None or (self.learns and past.history.issued is None) else outlook.issued
        ahead = History(
            tuple(self.model.variables_),
            dated(outlook.time),
            outlook.forecast,
            np.full_like(outlook.forecast, np.nan),
            None if issued is None else dated(issued),
        )
        if self.learns:
            found = self.model.predict_next(ahead)
        else:
            from jccopf.uncertainty.model import predict_after

            found = predict_after(self.model, past.history, ahead)
        facts |= {"dirichlet_components": self.model.dirichlet_components_, "components": _component_count(found)}
        return replace(found, variables=past.history.variables), facts

    def _learn(self, model: ErrorModel, window: int, past: Past) -> dict[str, Any]:
        history, weights = past
        note = ""
        if not self.is_fitted:
            if model.horizon is None and kind_named(model.kind).takes_horizon:
                model.horizon = self._case.periods
            signs = injections(self._case, history.variables)
            model.fit(history, sample_weight=weights, capacity=capacities(self._case), injection=signs)
            model.warn_if_short(self._options.epsilon)
            self.is_fitted, self.refit_window, self.submitted = True, window, window
        else:
            try:
                model.update(history, sample_weight=weights, n_components=self._latest_count(model, window, past))
            except InputError as error:
                note = f"The last window's model stands: {error} "
        if self.offline.failure is not None:
            count = model.dirichlet_components_
            note += f"The background fit failed, so N stays at {count}: {self.offline.failure}."
        if note and not self._has_told:
            warnings.warn(f"Window {window}: {note.strip()}", JccopfWarning, stacklevel=2)
        self._has_told = bool(note)
        refit = None if model.dirichlet_components_ is None else self.refit_window
        return {"refit_window": refit, "history_rows": model.n_samples_, "note": note.strip()}

    def _latest_count(self, model: ErrorModel, window: int, past: Past) -> int | None:
        if model.dirichlet_components_ is None:
            return None
        found = self.offline.collect()
        if self.offline.is_free and window - self.submitted >= self.refit_every:
            self.offline.submit(model.offline_job(past.history, sample_weight=past.weights), window)
            self.submitted = window
        if (found := self.offline.collect() or found) is None:
            return None
        self.refit_window = found.window
        return found.components


def _component_count(mixture: Mixture) -> int:
    return int((mixture.weights > 0).sum(axis=1).max())


def _given_mixture(case: Case, options: Options) -> Mixture | None:
    if options.mixture is not None:
        return named_as_in(case, as_mixture(options.mixture))
    if options.error_model is not None or case.history is not None:
        return None
    return case.mixture or (None if len(case.wind_farms) else Mixture.certain(case.periods))
