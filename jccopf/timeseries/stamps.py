"""A column of times, in any one of the usual spellings. Times are seconds since 1970, and NaN where at fault."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from jccopf.errors import Fault
from jccopf.files.names import shown
from jccopf.files.numbers import plain_numbers
from jccopf.files.table import Table
from jccopf.timeseries.clock import LocalClock, zone_offset
from jccopf.timeseries.dates import DAY, HOUR, StatedOrder, read_dates, read_distinct

# Outside these years a time is a database's mark for "never" or "unknown", and no period of a series.
FIRST_YEAR = 1901
LAST_YEAR = 2200

# The first characters of a cell.
_DATE_SHAPES = (
    r"\d{4}([-./])\d\d?\1\d",
    r"\d\d?([-./])\d\d?\2\d\d",
    r"\d\d?\W+[a-z]{3,9}\W+\d\d",
    r"\d{8}T\d",
    r"[a-z]{3,9}\.? \d\d?\w*,? \d\d",
)
STARTS_WITH_DATE = re.compile(rf"(?:[a-z]+\.?,? )?(?:{'|'.join(_DATE_SHAPES)})", re.I)
STARTS_WITH_TIME_OF_DAY = re.compile(r"\d\d?[:h]\d\d")

_DATE_AND_TIME = (
    r"(?i)^(?P<date>.*?\d)(?:(?:T|[\s,_]+(?:at |- )?)(?P<clock>\d\d?(?:[:h]\d\d.*|\.\d\d\b.*|\s*[ap]\.?m.*|:.*)))?$"
)
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?)[:.h]?(?P<rest>[\d:.,]*(?:\s*[ap]\.?m\b\.?)?)\s*(?:h\b|uhr\b)?\s*"
    r"(?P<repeat>dst$|[*x]$)?(?P<zone>.*)",
    re.ASCII,
)
# Rarer spellings, each with its rewriting as "date time". The two ends of a span are joined by "~".
_RESPELLINGS = (
    (r"[\x{a0}\x{202f}]", " "),
    (r"^(\d{4})-?(\d\d)-?(\d\d)[T _]?(\d\d)(?:(\d\d)(\d\d)?)?(Z|[+-][\d:]+)?$", r"\1-\2-\3 \4:\5:\6\7"),
    (r"^(\D+ \d\d?) (\d\d:[\d:]+(?: \w+)?) (\d{4})$", r"\1 \3 \2"),  # as C's ctime
    (r"^(\d+[-./]\d+[-./]\d+) (?:HE ?)?(\d\d?)(\*?)$", r"\1 \2:00\3"),
    (r"(:\d\d[^:]*?)(?: (?:-|to|bis) | ?\x{2013} ?|/\d{4}-).*?(\d\d?:\d\d.*)", r"\1~\2"),  # a span's end needs no date
)
# A spreadsheet holds a time of day as a part of its day zero, and 24:00 as the start of its day one.
_DAY_ZERO = r"(?:1899-12-3[01]|12/3[01]/1899|3[01][./]12[./]1899|1904-01-01|0 days?,?)[T ]"
_DAY_ONE = r"(?:1900-01-01|0?1[./]0?1[./]1900|1904-01-02|1 days?,?)(?:[T ]|$)"
_EXCEL_DAY_OF_1970 = 25_569
_EXCEL_DAYS = (29_000, 80_000)  # the years 1979 to 2119
_UNIX_SECONDS = (3e8, 1.97e9)  # the years 1979 to 2032. Beyond that, 2020010600 is a date and an hour


class Stamps(NamedTuple):
    """What each cell of a column of times says, in seconds, and NaN for what it does not say."""

    wall: np.ndarray  # the time on its own clock
    offset: np.ndarray  # of that clock from UTC
    length: np.ndarray  # of a span, such as 13:00 - 13:15
    repeat: np.ndarray  # 1 for the mark of an hour that comes a second time
    midnight_ends: np.ndarray  # 1 for 24:00

    @classmethod
    def of(cls, wall: np.ndarray, offset: np.ndarray | float = np.nan) -> Stamps:
        return cls(wall, *(np.broadcast_to(part, len(wall)) for part in (offset, np.nan, 0.0, 0.0)))

    @property
    def utc(self) -> np.ndarray:
        """A time with no offset stays as it is."""
        return self.wall - np.nan_to_num(self.offset)

    def take(self, positions: np.ndarray) -> Stamps:
        return Stamps(*(part[positions] for part in self))


def is_out_of_range(seconds: np.ndarray) -> np.ndarray:
    first, end = np.array([str(FIRST_YEAR), str(LAST_YEAR + 1)], "datetime64[s]").astype(float)
    return (seconds < first) | (seconds >= end)


def read_seconds(table: Table, name: str) -> tuple[np.ndarray, list[Fault]]:
    """A column of times, in UTC where it gives a zone."""
    stamps, faults = read_stamps(table, name)
    return stamps.utc, faults + zone_faults(table, name, stamps)


def read_stamps(table: Table, name: str, order: StatedOrder | None = None) -> tuple[Stamps, list[Fault]]:
    """A column of dates, with or without a time of day."""
    cells = table.columns[name]
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        stamps = _from_datetimes(cells, table.zones.get(name))
        return stamps, _unread_faults(table, name, stamps, "2024-02-01T13:00")
    cells = table.strings(name)
    faults: list[Fault] = []
    if (as_programs_write := _from_iso(cells) or _from_counts(cells)) is not None:
        stamps = as_programs_write
    else:
        dates, times_of_day = _split_dates_from_times(cells)
        midnights, faults = read_dates(table, name, dates, order)
        stamps = Stamps(*read_distinct(times_of_day, _time_of_day, len(Stamps._fields)))
        stamps = stamps._replace(wall=midnights + stamps.wall)
    return stamps, faults + _unread_faults(table, name, stamps, "2024-02-01T13:00")


def read_times_of_day(table: Table, name: str) -> tuple[Stamps, list[Fault]]:
    """A column of times with no date, in seconds since midnight."""
    cells = table.strings(name)
    dash = r" ?[-\x{2013}] ?" if _has_spans(cells) else r" [-\x{2013}] "
    cells = pc.replace_substring_regex(cells, dash, "~")
    cells = pc.if_else(pc.equal(cells, ""), "blank", cells)  # or it would pass for midnight
    stamps = Stamps(*read_distinct(cells, _time_of_day, len(Stamps._fields)))
    return stamps, _unread_faults(table, name, stamps, "13:00")


def with_plain_times_of_day(table: Table, hour_column: str | None) -> Table:
    """Rewrite as 13:00 and 24:00 the times of day that a spreadsheet or pandas holds as durations or dummy dates.

    The column of hours may also hold them as parts of a day, as a spreadsheet's cell with no format does.
    """
    if hour_column and re.fullmatch(r"[01]([.,]\d+)?", table.text(hour_column, 0)):
        minutes = 1440 * table.numbers([hour_column])[0][hour_column]
        whole = np.round(minutes)
        if ((whole >= 0) & (whole <= 1440) & (abs(minutes - whole) < 0.1)).all() and (whole % 1440).any():
            texts = [f"{minute // 60:02}:{minute % 60:02}" for minute in whole.astype(int).tolist()]
            table = table.with_column(hour_column, pa.array(texts, pa.string()))
    for name in table.names:
        if not re.match(rf"{_DAY_ZERO}|{_DAY_ONE}|\d\d?:\d\d", table.text(name, 0)):
            continue
        cells = table.strings(name)
        if pc.all(pc.starts_with(cells, "1900-01-01")).as_py():  # the date that Python gives a time with none
            cells = pc.utf8_slice_codeunits(cells, len("1900-01-01T"))
        else:
            cells = pc.replace_substring_regex(cells, f"^{_DAY_ZERO}", "")
            cells = pc.replace_substring_regex(cells, rf"^{_DAY_ONE}(?:0?0:00[:.0]*|12:00[:0]* AM)?$", "24:00")
        if pc.all(pc.match_substring_regex(cells, r"^(\d\d?:\d\d|$)")).as_py():
            table = table.with_column(name, cells)
    return table


def zone_faults(table: Table, name: str, stamps: Stamps) -> list[Fault]:
    """A zone must be given in every row or in none."""
    has_zone = ~np.isnan(stamps.offset)
    lacks_zone = ~has_zone & ~np.isnan(stamps.wall)
    if not has_zone.any() or not lacks_zone.any():
        return []
    position = int(np.argmax(lacks_zone))
    cause = (
        f"{shown(table.text(name, position))} has no time zone, while row {table.rows[np.argmax(has_zone)]} has one. "
        "Give --zone for the rest."
    )
    return [table.fault(position, name, cause)]


def _unread_faults(table: Table, name: str, stamps: Stamps, example: str) -> list[Fault]:
    def cause(position: int) -> str:
        text = table.text(name, position)
        return "the time is blank." if text in ("", "NaT") else f"{shown(text)} is not a time such as {example}."

    return table.faults(np.isnan(stamps.wall), name, cause)


def _from_datetimes(cells: np.ndarray, zone: tzinfo | None) -> Stamps:
    """From times that never were text. With a zone, they are in UTC."""
    whole_seconds = cells.astype("datetime64[s]")
    rounded = whole_seconds.astype(np.int64) + (cells - whole_seconds >= np.timedelta64(500, "ms"))
    seconds = np.where(np.isnat(cells), np.nan, rounded)
    if zone is None:
        return Stamps.of(seconds)
    wall = LocalClock(zone=zone).shown(seconds)
    return Stamps.of(wall, wall - seconds)


def _from_iso(cells: pa.Array) -> Stamps | None:
    """From a column of nothing but ISO 8601 times, all with an offset or all without."""

    def seconds(texts: pa.Array, zone: str | None) -> np.ndarray:
        pc.cast(texts[:1], pa.timestamp("s", zone))  # to fail early: a cast reports an error only after every cell
        return np.array(pc.cast(texts, pa.timestamp("s", zone)).cast(pa.int64()), float)

    if _has_spans(cells):
        return None
    with suppress(pa.ArrowInvalid):
        return Stamps.of(seconds(cells, None))
    with suppress(pa.ArrowInvalid):
        utc = seconds(cells, "UTC")
        wall = seconds(pc.replace_substring_regex(cells, r"(Z|[+-]\d\d:?(\d\d)?)$", ""), None)
        return Stamps.of(wall, wall - utc)
    return None


def _from_counts(cells: pa.Array) -> Stamps | None:
    """From Excel's day numbers, or from Unix time in seconds down to nanoseconds."""
    cells = pc.replace_substring(cells, ",", ".")
    counts = None if plain_numbers(cells[:1]) is None else plain_numbers(cells)
    if counts is None or np.isnan(counts).all():
        return None
    # The median tells the kind of count, so that one wrong cell is reported by itself.
    typical = np.nanmedian(counts)
    counts = np.where(np.isfinite(counts), counts, np.nan)
    if _EXCEL_DAYS[0] < typical < _EXCEL_DAYS[1]:
        counts[(counts <= _EXCEL_DAYS[0]) | (counts >= _EXCEL_DAYS[1])] = np.nan
        seconds = (counts - _EXCEL_DAY_OF_1970) * DAY
        whole_minutes = 60 * np.round(seconds / 60)  # saved with five decimals, a time is up to half a second off
        return Stamps.of(np.where(abs(seconds - whole_minutes) < 5, whole_minutes, np.round(seconds)))
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] < typical / per_second < _UNIX_SECONDS[1]:
            seconds = np.round(counts / per_second)
            return Stamps.of(np.where((seconds > _UNIX_SECONDS[0]) & ~is_out_of_range(seconds), seconds, np.nan), 0.0)
    return None


def _has_spans(cells: pa.Array) -> bool:
    """Whether 13:00-14:00 is a span. It might be a time with an offset, but a column has few distinct offsets."""
    after_dash = pc.extract_regex(cells[:2000], r":\d\d ?[-\x{2013}](?P<end>.*)").flatten()[0]
    return len(after_dash.unique()) > 5


def _split_dates_from_times(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    if _has_spans(cells):
        cells = pc.replace_substring_regex(cells, r"(:\d\d)-", r"\1 - ")
    for spelling, rewriting in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, spelling, rewriting)
    dates, times_of_day = pc.extract_regex(cells, _DATE_AND_TIME).flatten()
    return dates.fill_null(""), times_of_day.fill_null("")


def _time_of_day(text: str) -> tuple[float, ...]:
    """The fields of `Stamps` for a time of day, or for a span of two. An empty text is midnight."""
    start, _, end = text.lower().partition("~")
    parts = _TIME_OF_DAY.fullmatch(start or "0")
    if not parts:
        raise ValueError(text)
    is_24 = parts["hour"] == "24"
    after_hour = parts["rest"].rstrip(":") if parts["rest"][:1].isdigit() else f"00{parts['rest'].lstrip(':')}"
    if after_hour[2:3] == ".":  # 13.00.30
        after_hour = after_hour.replace(".", ":", 1)
    time = parser.parse(f"{0 if is_24 else parts['hour']}:{after_hour}")
    seconds = round(HOUR * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6) + DAY * is_24
    offset = zone_offset(parts["zone"])
    if seconds > DAY or (parts["zone"] and np.isnan(offset)):
        raise ValueError(text)
    length = np.nan
    if end:
        end_seconds, end_offset, *_ = _time_of_day(end)
        length = (end_seconds - seconds) % DAY
        offset = offset if parts["zone"] else end_offset
    return seconds, offset, length, bool(parts["repeat"]), is_24
