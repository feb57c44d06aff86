"""Names as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

_NOT_A_LETTER = re.compile(r"[\W_]+")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: str) -> str:
    """Without the spaces around it or invisible marks, and with each accent in one spelling."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def squash(name: str) -> str:
    """What is left of a column's name without case, spaces and signs: `P max (MW)` is `p_max_mw`."""
    return _NOT_A_LETTER.sub("", name).casefold()


def _loose(name: str) -> str:
    return "_".join(name.casefold().split())


def respell(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """Each name as `known` spells it, where just one differs from it by no more than letter case and spaces."""
    names = list(names)
    exact = set(known)
    if exact.issuperset(filter(None, names)):
        return names
    sole_spelling: dict[str, str | None] = {}
    for name in exact:
        sole_spelling[_loose(name)] = None if _loose(name) in sole_spelling else name
    return [name if name in exact else sole_spelling.get(_loose(name)) or name for name in names]


def quoted(names: Iterable[str], most: int = 10) -> str:
    """The first few names in quotes, for a message."""
    return ", ".join(map(repr, islice(names, most)))


def shown(text: str) -> str:
    """A cell, quoted and cut to fit in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
