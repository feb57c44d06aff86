"""Numbers as people write them: with a decimal point or a decimal comma, and with marks between the thousands.

Most cells have one reading at most. A cell such as `1,234` has two, and is read by the first of these that applies:
the mark that the user stated, the mark that other cells prove, or a decimal mark that is usual in such a file.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

BLANKS = ("", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "-", "--", "\u2013", "\u2014", "\\n")
DECIMAL_MARKS = {"point": ".", "comma": ","}
_SPACES = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"  # and apostrophes, which may stand between thousands too


def plain_numbers(cells: pa.Array) -> np.ndarray | None:
    """Read a column quickly if it holds only blanks and numbers as programs write them. Otherwise give None."""
    try:
        return np.array(pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()))
    except pa.ArrowInvalid:
        return None


def _read_with_marks(cells: pa.Array, decimal: str, thousands: str) -> np.ndarray:
    """The values under these marks, and NaN where a cell is no such number."""
    whole = rf"(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|[1-9]\d{{0,2}}({_SPACES}\d{{3}})+)"
    number = rf"^[+-]?(({whole}(\{decimal}\d*)?|\{decimal}\d+)(e[+-]?\d+)?|inf|infinity)$"
    fitting = pc.if_else(pc.match_substring_regex(cells, number), cells, None)
    ungrouped = pc.replace_substring_regex(fitting, rf"\{thousands}|{_SPACES}", "")
    return np.array(pc.cast(pc.replace_substring(ungrouped, decimal, "."), pa.float64()))


class NumberReadings:
    """A column of text, read with each of the two decimal marks. Each distinct cell is read once.

    `is_text` marks the rows that are neither a number nor a gap. `proved_marks` holds each decimal mark without which
    some cell would be no number.
    """

    def __init__(self, cells: pa.Array, gap_pattern: str = "") -> None:
        coded = cells.dictionary_encode()
        self._cell_of_row = coded.indices.to_numpy()
        distinct = pc.replace_substring_regex(pc.utf8_lower(coded.dictionary), r"^[\x{2212}\x{2013}]", "-")
        is_gap = pc.or_(pc.is_in(distinct, pa.array(BLANKS)), pc.match_substring_regex(distinct, f"^({gap_pattern})$"))
        distinct = pc.if_else(is_gap, "", distinct)
        self._with_point = _read_with_marks(distinct, decimal=".", thousands=",")
        self._with_comma = _read_with_marks(distinct, decimal=",", thousands=".")

        fits_point = ~np.isnan(self._with_point)
        fits_comma = ~np.isnan(self._with_comma)
        self.is_text = ~(fits_point | fits_comma | np.array(is_gap))[self._cell_of_row]
        self.proved_marks: set[str] = set()
        if (fits_point & ~fits_comma).any():
            self.proved_marks.add(".")
        if (fits_comma & ~fits_point).any():
            self.proved_marks.add(",")

    def values(self, possible_marks: set[str], usual_mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, and which rows are ambiguous, given the decimal marks for which there is evidence.

        With no evidence, the usual mark is taken for a decimal one, but the other is not taken to stand between
        thousands. With evidence for both marks, every cell that has two readings is ambiguous.
        """
        mark = next(iter(possible_marks)) if len(possible_marks) == 1 else usual_mark
        chosen = self._with_point if mark == "." else self._with_comma
        other = self._with_comma if mark == "." else self._with_point
        if not possible_marks:
            is_ambiguous = abs(chosen) > abs(other)
        elif len(possible_marks) == 1:
            is_ambiguous = np.zeros(len(chosen), bool)
        else:
            is_ambiguous = (abs(chosen) > abs(other)) | (abs(chosen) < abs(other))
        values = np.where(np.isnan(chosen), other, chosen)
        values[is_ambiguous] = np.nan
        return values[self._cell_of_row], is_ambiguous[self._cell_of_row]
