"""Faults in the user's input, the exceptions that jccopf raises, and the wording of their messages."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

MOST_FAULTS_SHOWN = 50
_MOST_WORDS_COMPARED = 20_000  # more would find a rare hint, and make every error of a large case slow


class JccopfError(Exception):
    """The base of every error that jccopf raises on purpose."""


class JccopfWarning(UserWarning):
    """Something that the user should know, although the work goes on."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input. Rows count as in the user's file."""

    file: str | None
    row: int | None
    column: str | None
    cause: str

    def __str__(self) -> str:
        row = None if self.row is None else f"row {self.row}"
        column = None if self.column is None else f"column {self.column}"
        place = ", ".join(part for part in (self.file, row, column) if part)
        return f"{place}: {self.cause}" if place else self.cause


class InputError(JccopfError, ValueError):
    """Bad input or usage. `faults` lists all that was found, each with its `file`, `row`, `column` and `cause`."""

    def __init__(self, faults: str | Fault | Iterable[Fault], subject: str = "The input") -> None:
        if isinstance(faults, str):
            faults = Fault(None, None, None, faults)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        self.subject = subject
        super().__init__(self.faults, subject)

    def __str__(self) -> str:
        count = len(self.faults)
        if count == 1:
            return str(self.faults[0])
        lines = [f"{self.subject} has {count} faults:", *(f"  {fault}" for fault in self.faults[:MOST_FAULTS_SHOWN])]
        if count > MOST_FAULTS_SHOWN:
            lines.append(f"  ... and {count - MOST_FAULTS_SHOWN} more.")
        return "\n".join(lines)


class NotSolvedError(JccopfError):
    """No dispatch was found where one is needed to go on. `solve` itself does not raise it."""


def raise_faults(faults: Iterable[Fault], subject: str = "The input") -> None:
    """Raise one InputError for all the faults, if there are any."""
    if faults := list(faults):
        raise InputError(faults, subject)


def cause_of(error: Exception) -> str:
    """An exception as a message. One that jccopf did not raise on purpose is named by its type too."""
    return str(error) if isinstance(error, JccopfError) else f"{type(error).__name__}: {error}"


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Hold back the warnings of a block, as in a worker whose terminal nobody reads.

    When the block ends, the list holds the message of each `JccopfWarning`.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=JccopfWarning) as caught:
        yield messages
    messages += [str(warning.message) for warning in caught if warning.category is JccopfWarning]


def plural(thing: str) -> str:
    if thing.endswith("s"):
        return f"{thing}es"
    return f"{thing[:-1]}ies" if thing.endswith("y") and thing[-2:-1] not in "aeou" else f"{thing}s"


def counted(count: int, thing: str) -> str:
    """Such as "1 bus" or "1,354 buses"."""
    return f"{count:,} {thing if count == 1 else plural(thing)}"


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first names, and a count of the rest."""
    names = list(names)
    first = ", ".join(names[:most])
    return f"{first} and {len(names) - most:,} more" if len(names) > most else first


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence to end a message with, where a known word is close to this one."""
    by_lower = {str(name).lower(): name for name in islice(known, _MOST_WORDS_COMPARED)}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option whose value is not one of its choices."""
    known = list(choices)
    if value not in known:
        raise InputError(f"{name} is {value!r}; it must be one of {', '.join(known)}.{suggest(str(value), known)}")
