"""The progress of long work: a bar with the time left, in a terminal or a notebook, and which stages may log."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

# Work that ends sooner shows no bar. A shorter delay would make bars flash by.
_DELAY_SECONDS = 1.0
_ENGINE = ("dispatch", "methods", "limits")  # the packages that log the steps of a dispatch
_has_bar: ContextVar[bool] = ContextVar("has_bar", default=False)


class Progress:
    """How far some work is. With no bar to show that, `is_shown` is false, and the work may log its steps instead."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def reach(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)


@contextmanager
def progress(total: int, unit: str, done: int = 0) -> Iterator[Progress]:
    """Show a bar on stderr, where someone watches. Work within other work shows none of its own.

    Setting the level of the logger `jccopf` above INFO hides it, as `--quiet` does.
    """
    logger = logging.getLogger("jccopf")
    if _has_bar.get() or logger.level > logging.INFO or not _is_watched():
        yield Progress()
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook with no widgets gets a bar of text, which needs no warning.
        from tqdm.auto import tqdm
        from tqdm.contrib.logging import logging_redirect_tqdm

    with ExitStack() as stack:
        stack.callback(_has_bar.reset, _has_bar.set(True))
        bar = tqdm(total=total, initial=done, unit=unit, delay=_DELAY_SECONDS, smoothing=0.05, dynamic_ncols=True)
        stack.enter_context(bar)
        if any(getattr(handler, "stream", None) is sys.stderr for handler in logger.handlers):
            stack.enter_context(logging_redirect_tqdm([logger]))
        yield Progress(bar)


def _is_watched() -> bool:
    """Whether stderr is a terminal, or this is a notebook's kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def muted_progress(*stages: str) -> Iterator[None]:
    """Silence the progress of some stages, whose steps would bury that of a job of many dispatches."""
    stages = (*stages, *_ENGINE) if "dispatch" in stages else stages
    levels = {logger: logger.level for logger in (logging.getLogger(f"jccopf.{stage}") for stage in stages)}
    for logger, level in levels.items():
        logger.setLevel(level or logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
