"""What a header says of its column: whose values it holds, and whether they are forecasts, actuals or capacities."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jccopf.files.names import respell, squash
from jccopf.timeseries.units import UNIT_IN_HEADER

SIDES = ("forecast", "actual")

# jccopf's own layout, and its near spellings.
NATIVE_HEADER = re.compile(r"\S+_(forecast|actual)")
_SIDE_LAST = re.compile(
    r"(?:(?P<id>.*?\S)(?:_|\s*[-.:]?\s*\(?))??(?P<side>forecast|actual|capacity)s?\)?", re.IGNORECASE | re.DOTALL
)
_SIDE_FIRST = re.compile(r"(?P<side>forecast|actual)s?[\s_.:-]+(?P<id>.+)", re.IGNORECASE)
_LONGEST_HEADER = 200  # the patterns above take quadratic time

# Operators' words for each side, in the order in which they are tried. A quantile or an error is of no side.
_LEAD_TIME = r"(?:day|week|hour)[\s_-]?ahead|intra-?day|most[\s_]?recent"
_NO_SIDE = r"p\d\d|confidence\d*|error|factor"
_SIDE_WORDS = {
    "capacity": r"(?:(?:monitored|installed|available)[\s_]?)?capacity",
    "actual": r"actuals?|measured|observed|metered|reali[sz]ed|réalisée?|ist|outturn|real[\s_-]?time",
    "forecast": r"forecast(?:s|ed)?|fcst|predict(?:ed|ion)|prognose|pr[ée]vision|st[wp]pf|"
    rf"{_LEAD_TIME}|current(?= ?[(\[/])",
}
_FILLERS = r"\d+ ?[ap]m?|j(?:-1)?|upscaled|aggregated|originalauflösungen|berechnete auflösungen"
_MOST_NAMES_COMPARED = 300  # each is compared with each


class Key(NamedTuple):
    """A variable, and "forecast", "actual" or "capacity". Any other column has its own name and no side.

    The variable of a column that is called just `forecast` has an empty name.
    """

    name: str
    side: str | None


def _whole_words(pattern: str) -> str:
    return rf"(?i)(?<![^\W_])(?:{pattern})(?![^\W_])"


def _native_meaning(header: str) -> Key:
    """As in `hill_forecast`, `Hill Forecast (MW)` or `forecast_hill`."""
    name = re.sub(rf"(?i)(?:{UNIT_IN_HEADER.pattern}|(?<=forecast)mw|(?<=actual)mw)$", "", header)
    match = len(name) < _LONGEST_HEADER and (_SIDE_LAST.fullmatch(name) or _SIDE_FIRST.fullmatch(name))
    return Key(match["id"] or "", match["side"].lower()) if match else Key(header, None)


def variable_in(header: str) -> str:
    """What is left of an operator's header before its unit, without the words for a side."""
    parts = UNIT_IN_HEADER.split(header, maxsplit=1)
    words = re.sub(_whole_words("|".join([*_SIDE_WORDS.values(), _FILLERS])), "", parts[0] or parts[-1])
    return " ".join(words.replace("()", "").split()).strip(" -_/&.:,")


def meanings(headers: Iterable[str]) -> dict[str, Key]:
    """The key of each header. Operators' wordings are tried only where jccopf's own do not pair up."""
    keys = {header: _native_meaning(header) for header in headers}
    forecasts, actuals = ({squash(key.name) for key in keys.values() if key.side == side} for side in SIDES)
    if forecasts & actuals and not any(re.search(_whole_words(_LEAD_TIME), name) for name in forecasts - actuals):
        return keys
    for header, key in keys.items():
        if NATIVE_HEADER.fullmatch(header) and variable_in(header):
            continue
        sides = (side for side, words in _SIDE_WORDS.items() if re.search(_whole_words(words), header))
        side = None if re.search(_whole_words(_NO_SIDE), header) else next(sides, key.side)
        keys[header] = Key(variable_in(header), side) if side else Key(header, None)
    return keys


def _is_part_of_the_other(words: set[str], other_words: set[str]) -> bool:
    """`Hill` is a part of `Hill Wind Farm`, but not of `hill_2`."""
    if not words or not other_words or not (words <= other_words or other_words <= words):
        return False
    return not any(character.isdigit() for word in words ^ other_words for character in word)


def alike(names: Iterable[str], known: Collection[str]) -> list[str]:
    """Each name as `known` has it: in another letter case, or as the only one with all its words, or the reverse."""
    names = respell(names, known)
    if len(names) == len(known) == 1 and "" in (*names, *known):
        return list(known)
    exact = set(names) & set(known)
    unmatched = [name for name in names if name not in exact][:_MOST_NAMES_COMPARED]
    free = [name for name in known if name not in exact][:_MOST_NAMES_COMPARED]
    words = {name: set(re.findall(r"[^\W_]+", name.lower())) for name in (*unmatched, *free)}
    pairs = [(name, other) for name in unmatched for other in free if _is_part_of_the_other(words[name], words[other])]
    sole_matches = {
        name: other for name, other in pairs if sum(name == rival[0] or other == rival[1] for rival in pairs) == 1
    }
    return [sole_matches.get(name, name) for name in names]
