"""Ids and numbers as a reader sees them."""

from __future__ import annotations

import math
import re

# XML forbids these, and a line break would wreck a label.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(" ", str(text))


def label(text: object, most: int = 22) -> str:
    """Text that fits a plot. Long ids tend to differ at either end, so the middle goes."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def number(value: float) -> str:
    """Three digits, or all those before the point."""
    if not math.isfinite(value):
        return "–"
    return f"{value:z{',.0f' if abs(value) >= 99.95 else '.3g'}}".replace("-", "−")


def amount(value: float, unit: str) -> str:
    """A quantity of the model, without the solver's rounding."""
    return f"{number(round(value, 3))} {unit}".strip()


def dollars(value: float) -> str:
    return f"{'−' * (round(value) < 0)}${abs(value):,.0f}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def which(shown: int, count: int, things: str, chosen: str) -> str:
    """A sentence that says how some elements were picked, if not all are shown."""
    return "" if shown >= count else f" Of the {count:,} {things}, these are the {shown:,} {chosen}."
