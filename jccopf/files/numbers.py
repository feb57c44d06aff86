"""Numbers from text: with a decimal point or comma, and any of the usual marks between thousands."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

BLANKS = ("", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "-", "--", "\u2013", "\u2014", "\\n")
_SPACES = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|[1-9]\d{{0,2}}({_SPACES}\d{{3}})+)"
    return rf"^[+-]?(({whole}(\{decimal}\d*)?|\{decimal}\d+)(e[+-]?\d+)?|inf|infinity)$"


def _read(cells: pa.Array, decimal: str, thousands: str) -> np.ndarray:
    """The values with this decimal mark; NaN where a cell is no such number."""
    fitting = pc.if_else(pc.match_substring_regex(cells, _pattern(decimal, thousands)), cells, None)
    plain = pc.replace_substring(pc.replace_substring_regex(fitting, rf"\{thousands}|{_SPACES}", ""), decimal, ".")
    return pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False)


def plain_numbers(cells: pa.Array) -> np.ndarray | None:
    """The quick way, for a column of nothing but blanks and numbers as programs write them."""
    try:
        return pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


@dataclass(frozen=True)
class Readings:
    """A column's distinct cells, read both ways. Only a cell such as `1,234` can give two different numbers."""

    codes: np.ndarray
    with_point: np.ndarray
    with_comma: np.ndarray
    is_blank: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array) -> Readings:
        coded = cells.dictionary_encode()
        distinct = pc.replace_substring_regex(pc.utf8_lower(coded.dictionary), r"^[\x{2212}\x{2013}]", "-")
        is_blank = pc.is_in(distinct, pa.array(BLANKS)).to_numpy(zero_copy_only=False)
        return cls(coded.indices.to_numpy(), _read(distinct, ".", ","), _read(distinct, ",", "."), is_blank)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use."""
        point, comma = ~np.isnan(self.with_point), ~np.isnan(self.with_comma)
        return {mark for mark, proof in ((".", point & ~comma), (",", comma & ~point)) if proof.any()}

    def resolve(self, marks: Collection[str], usual: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, which rows hold no number, and which could be either of two.

        `marks` are those proved in use. With none, a lone mark is a decimal one if it is the `usual` one.
        """
        point, comma = self.with_point, self.with_comma
        values = np.where(np.isnan(point), comma, point)
        is_text = np.isnan(values) & ~self.is_blank
        unsure = ~np.isnan(point) & ~np.isnan(comma) & (point != comma)
        if len(marks) == 1:
            values, unsure = np.where(unsure & ("," in marks), comma, values), np.zeros_like(unsure)
        elif not marks and usual:
            chosen, other = (point, comma) if usual == "." else (comma, point)
            values, unsure = np.where(unsure, chosen, values), unsure & (abs(chosen) > abs(other))
        return np.where(unsure, np.nan, values)[self.codes], is_text[self.codes], unsure[self.codes]
