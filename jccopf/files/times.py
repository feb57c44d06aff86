"""A column of times, in any one of the usual spellings."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jccopf.errors import Fault
from jccopf.files.dates import day_number, read_clock, read_date
from jccopf.files.names import shown
from jccopf.files.numbers import plain_numbers
from jccopf.files.table import Table

DAY = 86_400
_DATE_AND_CLOCK = (
    r"(?i)^(?P<date>.*?\d)(?:(?:T|[\s,_]+(?:at )?)(?P<clock>\d\d?(?:[:h]\d\d.*|\.\d\d\b.*|\s*[ap]\.?m.*)))?$"
)
_SHORT_ISO = r"^(\d{4})-?(\d\d)-?(\d\d)[T _]?(\d\d)(?:(\d\d)(\d\d)?)?(Z|[+-][\d:]+)?$"
_EXCEL_EPOCH_DAYS = 25_569

Times = tuple[np.ndarray, list[Fault]]


def _distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    coded = cells.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _iso_seconds(cells: pa.Array) -> np.ndarray | None:
    for zone in (None, "UTC"):
        try:
            pc.cast(cells[:1], pa.timestamp("s", zone))  # a cast that fails does so only after every cell
            return pc.cast(cells, pa.timestamp("s", zone)).cast(pa.int64()).to_numpy().astype(float)
        except pa.ArrowInvalid:
            continue
    return None


def _counted_seconds(values: np.ndarray) -> np.ndarray | None:
    """Times given as Excel's day numbers or as Unix time, between 1980 and 2030 or later."""
    given = values[~np.isnan(values)]
    low, high = given.min(initial=np.inf), given.max(initial=-np.inf)
    if 29_000 < low <= high < 80_000:
        # Saved with five decimals, a time is up to half a second off.
        seconds = (values - _EXCEL_EPOCH_DAYS) * DAY
        minutes = 60 * np.round(seconds / 60)
        return np.where(abs(seconds - minutes) < 5, minutes, np.round(seconds))
    for unit in (1, 1e3, 1e6, 1e9):
        if 3e8 * unit < low <= high < 1.97e9 * unit:  # beyond that, 2020010600 is a date and an hour
            return np.round(values / unit)
    return None


def _days(table: Table, name: str, dates: pa.Array) -> Times:
    """Day numbers. Whether days or months come first must be the same throughout, and some date must show it."""
    spellings, codes = _distinct(dates)
    day_first, month_first = np.array([read_date(text) for text in spellings], dtype=float).reshape(-1, 2)[codes].T
    only_day, only_month = np.isnan(month_first) & ~np.isnan(day_first), np.isnan(day_first) & ~np.isnan(month_first)
    fix = "Write dates as year-month-day, such as 2024-02-01."
    if only_day.any() and only_month.any():
        early, late = sorted((int(np.argmax(only_day)), int(np.argmax(only_month))))
        cause = (
            f"{shown(table.text(name, late))} has day and month the other way round than "
            f"{shown(table.text(name, early))} in row {table.rows[early]}. {fix}"
        )
        return np.fmin(day_first, month_first), [table.fault(late, name, cause)]
    if only_day.any() or only_month.any():
        return day_first if only_day.any() else month_first, []
    if (differ := abs(day_first - month_first) > 0).any():
        position = int(np.argmax(differ))
        one, other = (np.datetime64(int(days[position]), "D") for days in (day_first, month_first))
        cause = (
            f"{shown(table.text(name, position))} is ambiguous: it may be {one} (day first) or {other} (month first), "
            f"and no other row tells which. {fix}"
        )
        return day_first, [table.fault(position, name, cause)]
    return day_first, []


def clock_seconds(table: Table, name: str, clocks: pa.Array) -> Times:
    """Times of day, in UTC where they give a zone; NaN where a cell is none."""
    spellings, codes = _distinct(clocks)
    seconds, zoned = (
        np.array([read_clock(text) or (np.nan, np.nan) for text in spellings], float).reshape(-1, 2)[codes].T
    )
    bare = (zoned == 0) & (np.array(spellings, dtype=object) != "")[codes]
    if (zoned == 1).any() and bare.any():
        position = int(np.argmax(bare))
        cause = (
            f"{shown(table.text(name, position))} has no time zone, while row {table.rows[np.argmax(zoned == 1)]} has "
            "one. Give a zone in every row or in none."
        )
        return seconds, [table.fault(position, name, cause)]
    return seconds, []


def _spelt_seconds(table: Table, name: str, cells: pa.Array) -> Times:
    cells = pc.replace_substring_regex(cells, r"[\x{a0}\x{202f}]", " ")
    cells = pc.replace_substring_regex(cells, r"(:\d\d) - .*", r"\1")  # of a span, its start
    cells = pc.replace_substring_regex(cells, _SHORT_ISO, r"\1-\2-\3 \4:\5\6\7")
    cells = pc.replace_substring_regex(cells, r"( \d\d):(Z|[+-]|$)", r"\1:00\2")
    cells = pc.replace_substring_regex(cells, r"^(\D+ \d\d?) (\d\d:[\d:]+(?: \w+)?) (\d{4})$", r"\1 \3 \2")  # as ctime
    parts = pc.extract_regex(cells, _DATE_AND_CLOCK)
    dates, clocks = (pc.struct_field(parts, field).fill_null("") for field in ("date", "clock"))
    (days, date_faults), (seconds, clock_faults) = _days(table, name, dates), clock_seconds(table, name, clocks)
    return days * DAY + seconds, date_faults + clock_faults


def _seconds(table: Table, name: str) -> Times:
    cells = table.columns[name]
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return np.where(np.isnat(cells), np.nan, np.round(cells.astype("datetime64[ms]").astype(float) / 1e3)), []
    cells = table.strings(name)
    if (seconds := _iso_seconds(cells)) is not None:
        return seconds, []
    if plain_numbers(pc.replace_substring(cells[:1], ",", ".")) is not None:
        values = plain_numbers(pc.replace_substring(cells, ",", "."))
        if values is not None and (seconds := _counted_seconds(values)) is not None:
            return seconds, []
    return _spelt_seconds(table, name, cells)


def unread_times(table: Table, name: str, seconds: np.ndarray, example: str = "2024-02-01T13:00") -> list[Fault]:
    def cause(position: int) -> str:
        text = table.text(name, position)
        return f"{shown(text)} is not a time such as {example}." if text else "the time is blank."

    return table.faults(np.isnan(seconds), name, cause)


def read_seconds(table: Table, name: str) -> Times:
    """A column of times as seconds since 1970, in UTC where it gives a zone; NaN where it is at fault."""
    seconds, faults = _seconds(table, name)
    return seconds, faults + unread_times(table, name, seconds)


def calendar_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each day; NaN where there is no such day."""
    parts = np.stack([year, month, day])
    fits = ((parts == np.floor(parts)) & (parts > 0) & (parts < np.array([[10_000], [13], [32]]))).all(0)
    packed = np.array([10_000, 100, 1]) @ np.where(fits, parts, 0).astype(int)
    distinct, codes = np.unique(packed, return_inverse=True)
    days = [day_number(value // 10_000, value // 100 % 100, value % 100) for value in distinct.tolist()]
    return np.array(days, dtype=float)[codes] * DAY
