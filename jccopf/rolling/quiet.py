"""A job of many dispatches tells of its own progress; the steps within each would bury that."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def untold(*stages: str) -> Iterator[None]:
    levels = {logger: logger.level for logger in (logging.getLogger(f"jccopf.{stage}") for stage in stages)}
    for logger, level in levels.items():
        logger.setLevel(level or logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
