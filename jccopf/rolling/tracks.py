"""Each window's mixture: a fixed one, a fitted model's, or that of a model that goes on learning.

A model learns on two tracks, as in Algorithm 1 of Wang et al. The offline track refits the Dirichlet process, which
is slow, and gives the number of components N. The online track fits mixtures of about N components by EM, in every
window. It waits for the first N only.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.chance.learning import capacities, injections
from jccopf.chance.request import ErrorSource
from jccopf.errors import InputError, JccopfWarning
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.processes import end_with_parent
from jccopf.rolling.past import Past
from jccopf.rolling.timeline import Outlook, datetimes, gate_periods, repeated_rows
from jccopf.uncertainty import kind_named

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

# The windows between refits of a reproducible run. Fewer follow a changing N sooner, and each costs a whole fit.
REFIT_EVERY = 24
_NICENESS = 10
_IDLE_SECONDS = 60  # Then the process ends and frees its memory. The next refit has to start another.

Refit = Callable[[], int]  # fits the Dirichlet process, and gives its number of components


class ComponentCount(NamedTuple):
    components: int
    window: int  # whose history the process was fitted to


class InLine:
    """An offline track that refits within the window, so that the same data give the same run."""

    failure: str | None = None
    is_free = True

    def __init__(self) -> None:
        self._uncollected: ComponentCount | None = None

    def submit(self, refit: Refit, window: int) -> None:
        self._uncollected = ComponentCount(refit(), window)

    def collect(self) -> ComponentCount | None:
        count = self._uncollected
        self._uncollected = None
        return count

    def close(self) -> None:
        """Nothing runs beside the windows."""


class Background:
    """An offline track that refits in a process of its own. No method waits for it.

    It uses loky, because `multiprocessing` would run the user's script again.
    """

    def __init__(self) -> None:
        self.failure: str | None = None
        self._executor: Any = None
        self._running: Future[int] | None = None
        self._window = 0

    @property
    def is_free(self) -> bool:
        return self._running is None and self.failure is None

    def submit(self, refit: Refit, window: int) -> None:
        import loky

        try:
            self._executor = self._executor or loky.ProcessPoolExecutor(
                1,
                timeout=_IDLE_SECONDS,
                initializer=_start_at_low_priority,
                initargs=(os.getpid(),),
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
            )
            self._running = self._executor.submit(refit)
            self._window = window
        except (AssertionError, OSError, RuntimeError) as error:  # a daemon asserts that it starts no process
            self.failure = f"it could not be started: {error}"

    def collect(self) -> ComponentCount | None:
        if self._running is None or not self._running.done():
            return None
        done = self._running
        self._running = None
        if (error := done.exception()) is None:
            return ComponentCount(done.result(), self._window)
        self.failure = " ".join(f"{type(error).__name__}: {error}".split())
        self.close()
        return None

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = None
        self._running = None


def _start_at_low_priority(parent_pid: int) -> None:
    """Leave the processor to the windows, and end when the run does."""
    end_with_parent(parent_pid)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


class Tracks:
    """A run's `ErrorSource`, and the state of its learning. At most one of `fixed_mixture` and `model` is set.

    variables: the uncertain ones, in order; None where only the series can say what they are.
    learns: whether the model is fitted by the run, and goes on learning.
    """

    def __init__(self, case: Case, options: Options) -> None:
        self._case = case
        self._options = options
        source = ErrorSource.of(case, options)
        self.fixed_mixture = source.mixture
        self.model = source.model
        self.variables = source.variables
        self.learns = source.learns
        self.offline = InLine() if options.reproducible else Background()
        self._refit_every = options.refit_every or (REFIT_EVERY if options.reproducible else 1)
        self._refit_window = 0  # the window whose history gave the present N
        self._submitted_window = 0  # the window whose history went to the last refit
        self._has_warned = False

    @property
    def _is_fitted(self) -> bool:
        return hasattr(self.model, "variables_")

    @property
    def follows_errors(self) -> bool:
        """Whether a mixture's mean is news about the period, and not just the bias of all forecasts."""
        return self.model is not None and kind_named(self.model.kind).follows_errors

    def state(self) -> dict[str, Any]:
        """All that a run must store to go on, as JSON's own types and NumPy arrays.

        refit_window, submitted: the windows whose history gave N, and went to the last refit.
        model: what a model's file holds, with its own format number; None unless the run has fitted one itself.
        """
        state = {"refit_window": self._refit_window, "submitted": self._submitted_window}
        if self.model is None or not (self.learns and self._is_fitted):
            return state | {"model": None}
        from jccopf.uncertainty.model import model_document

        return state | {"model": model_document(self.model)}

    def restore(self, state: dict[str, Any], label: str) -> None:
        """Go on from a `state`, which was stored in the file `label`."""
        self._refit_window = int(state["refit_window"])
        self._submitted_window = int(state["submitted"])
        if state["model"] is not None:
            from jccopf.uncertainty.model import model_of_document

            self.model = model_of_document(state["model"], label)

    def renumber(self, windows_dropped: int) -> None:
        """Count the windows as if the first so many had come before the run."""
        self._refit_window -= windows_dropped
        self._submitted_window -= windows_dropped

    def mixture(self, window: int, run_start: int, outlook: Outlook, past: Past) -> tuple[Mixture, dict[str, Any]]:
        """The errors of the outlook, and facts for the window's row."""
        if self.fixed_mixture is not None:
            rows = repeated_rows(self._case, self.fixed_mixture.periods, run_start, int(outlook.time[0]))
            mixture = self.fixed_mixture.select(rows)
            return mixture, {"components": _component_count(mixture)}
        assert self.model is not None
        facts = self._learn(self.model, window, past) if self.learns else {}
        issued = None if outlook.issued is None or (self.learns and past.history.issued is None) else outlook.issued
        ahead = History(
            tuple(self.model.variables_),
            datetimes(outlook.time),
            outlook.forecast,
            np.full_like(outlook.forecast, np.nan),
            None if issued is None else datetimes(issued),
        )
        if self.learns:
            mixture = self.model.predict_next(ahead)
        else:
            from jccopf.uncertainty.model import predict_after

            mixture = predict_after(self.model, past.history, ahead)
        facts |= {"dirichlet_components": self.model.dirichlet_components_, "components": _component_count(mixture)}
        return replace(mixture, variables=past.history.variables), facts

    def _learn(self, model: ErrorModel, window: int, past: Past) -> dict[str, Any]:
        """Fit the model to a window's past, or update it. Gives facts for the window's row."""
        history, weights = past
        note = ""
        if not self._is_fitted:
            if model.horizon is None and kind_named(model.kind).takes_horizon:
                model.horizon = self._case.periods + gate_periods(self._case, self._options.gate_hours)
            signs = injections(self._case, history.variables)
            model.fit(history, sample_weight=weights, capacity=capacities(self._case), injection=signs)
            model.warn_if_short(self._options.epsilon)
            self._refit_window = window
            self._submitted_window = window
        else:
            try:
                model.update(history, sample_weight=weights, n_components=self._latest_count(model, window, past))
            except InputError as error:
                note = f"The last window's model stands: {error} "
        if self.offline.failure is not None:
            count = model.dirichlet_components_
            note += f"The background fit failed, so N stays at {count}: {self.offline.failure}."
        if note and not self._has_warned:
            warnings.warn(f"Window {window}: {note.strip()}", JccopfWarning, stacklevel=2)
        self._has_warned = bool(note)
        refit = None if model.dirichlet_components_ is None else self._refit_window
        return {"refit_window": refit, "history_rows": model.n_samples_, "note": note.strip()}

    def _latest_count(self, model: ErrorModel, window: int, past: Past) -> int | None:
        """Start a refit if one is due. Gives the N of one that has ended since the last window, if any has."""
        if model.dirichlet_components_ is None:
            return None
        count = self.offline.collect()
        if self.offline.is_free and window - self._submitted_window >= self._refit_every:
            self.offline.submit(model.offline_job(past.history, sample_weight=past.weights), window)
            self._submitted_window = window
        count = self.offline.collect() or count
        if count is None:
            return None
        self._refit_window = count.window
        return count.components


def _component_count(mixture: Mixture) -> int:
    return int((mixture.weights > 0).sum(axis=1).max())
