"""A column of dates, and the order of day, month and year in them.

`01/02/03` has three readings. One order holds for a whole column, and it is the first of these that applies:

1. the order that the user stated for this file;
2. the only order under which every cell is a date;
3. the order under which the days lie close together, where the others scatter them over months or years;
4. day first, for dates written with dots or with the month's name.

Otherwise the column is refused as ambiguous. A date is given as its midnight, in seconds since 1970.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dateutil import parser

from jccopf.errors import Fault, JccopfWarning
from jccopf.files.names import shown
from jccopf.files.table import Table
from jccopf.timeseries.format import DATE_ORDERS

HOUR = 3600
DAY = 86_400

_LIKE_A_DATE = re.compile(r"\d{8}|[^:\d]*(\d+[^:\d]+){1,2}\d+")
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]{2,9}\W+)?(\d\d?)\W+(\d\d?)\W+(\d\d?|\d{4})")  # after a weekday, if any
_MONTH_BETWEEN_NUMBERS = re.compile(r"\D*\d\d\W*[^\W\d]+\W*\d\d")
_FIRST_YEAR_OF_1900S = 69  # of a year with two digits, as in POSIX
_LONGEST_CELL = 80
# With more rows than this to a date, a series is taken to run from day to day, and not from month to month.
_ROWS_OF_A_RUNNING_DAY = 12


class StatedOrder(NamedTuple):
    """The user's --date-order. One that is not binding is only for dates that do not show their own order."""

    order: str
    is_binding: bool


def read_distinct(cells: pa.Array, read: Callable[[str], tuple[float, ...]], width: int) -> np.ndarray:
    """Apply `read` to each cell, giving width x cells, with NaN where it raises.

    Each distinct cell is read once: a year of rows has few dates, and few times of day.
    """
    coded = cells.dictionary_encode()
    values = np.full((len(coded.dictionary), width), np.nan)
    for place, text in enumerate(coded.dictionary.to_pylist()):
        if len(text) < _LONGEST_CELL:
            with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
                values[place] = read(text)
    return values[coded.indices.to_numpy()].T


def _midnight(day: date) -> float:
    return (day.toordinal() - date(1970, 1, 1).toordinal()) * DAY if day.year >= 1000 else np.nan


def _midnight_of_numbers(year: str, month: str, day: str) -> float:
    century = 0 if len(year) != 2 else 1900 if int(year) >= _FIRST_YEAR_OF_1900S else 2000
    try:
        return _midnight(date(century + int(year), int(month), int(day)))
    except ValueError:
        return np.nan


def _readings(text: str) -> tuple[float, float, float]:
    """The date under each of the `DATE_ORDERS`. It is the same under all where the text leaves no doubt."""
    if not _LIKE_A_DATE.fullmatch(text):
        raise ValueError(text)
    if numbers := _THREE_NUMBERS.fullmatch(text):
        first, second, last = numbers.groups()
        return (
            _midnight_of_numbers(last, second, first),
            _midnight_of_numbers(last, first, second),
            _midnight_of_numbers(first, second, last) if len(last) <= 2 else np.nan,
        )
    parsed = parser.parse(text, default=datetime.min)
    if parsed.date() != parser.parse(text, default=datetime.max).date():  # a part is missing
        raise ValueError(text)
    midnight = _midnight(parsed)
    if _MONTH_BETWEEN_NUMBERS.fullmatch(text):
        return midnight, midnight, _midnight(parser.parse(text, yearfirst=True))
    return midnight, midnight, midnight


def _span_in_days(midnights: np.ndarray) -> float:
    return np.ptp(midnights) / DAY + 1


def _share_of_days_present(midnights: np.ndarray) -> float:
    return len(np.unique(midnights)) / _span_in_days(midnights)


def _lie_closer(midnights: np.ndarray, rival: np.ndarray) -> bool:
    """Whether one reading keeps the dates clearly closer together than another, among the cells that both can read."""
    in_both = ~np.isnan(midnights + rival)
    if not in_both.any():
        return False
    midnights = midnights[in_both]
    rival = rival[in_both]
    if 10 * _span_in_days(midnights) <= _span_in_days(rival):
        return True
    return _share_of_days_present(midnights) >= 0.5 > _share_of_days_present(rival)


def _plausible(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drop the readings that take the days for years, so that a mistyped date cannot make one of them the only fit."""
    year_first = readings["year-first"]
    others = {order: readings[order] for order in ("day-first", "month-first")}
    if any(_lie_closer(midnights, year_first) for midnights in others.values()):
        return others
    kept = {order: midnights for order, midnights in others.items() if not _lie_closer(year_first, midnights)}
    return kept | {"year-first": year_first}


class _DateColumn:
    def __init__(self, table: Table, name: str, dates: pa.Array) -> None:
        self._table = table
        self._name = name
        self._dates = dates
        self._readings = dict(zip(DATE_ORDERS, read_distinct(dates, _readings, len(DATE_ORDERS)), strict=True))

    def _shown(self, position: int) -> str:
        return shown(self._table.text(self._name, position))

    def in_stated_order(self, order: str) -> tuple[np.ndarray, list[Fault]]:
        """The dates in an order that must hold, with a fault for each that fits only another."""
        midnights = self._readings[order]
        in_any_order = np.fmin.reduce(list(self._readings.values()))
        misfits = np.isnan(midnights) & ~np.isnan(in_any_order)
        faults = self._table.faults(
            misfits, self._name, lambda at: f"{self._shown(at)} is no {order} date, as --date-order says it is."
        )
        return np.where(misfits, in_any_order, midnights), faults

    def in_inferred_order(self, fallback: str | None) -> tuple[np.ndarray, list[Fault]]:
        """The dates in the order that they show themselves, or else in the `fallback` order."""
        readings = _plausible(self._readings)
        is_date = ~np.isnan(np.fmin.reduce(list(readings.values())))
        fitting = {order: midnights for order, midnights in readings.items() if not np.isnan(midnights[is_date]).any()}
        if not fitting:
            return self._in_mixed_orders(readings, is_date)
        first = next(iter(fitting.values()))
        if all(np.array_equal(first[is_date], midnights[is_date]) for midnights in fitting.values()):
            return first, []
        if fallback in fitting:
            return fitting[fallback], []

        runs_daily = len(self._dates) > _ROWS_OF_A_RUNNING_DAY * len(self._dates.unique())
        text = self._dates[int(np.argmax(is_date))].as_py()
        is_day_first_by_custom = "." in text or not _THREE_NUMBERS.fullmatch(text)
        if is_day_first_by_custom and "day-first" in fitting:
            month_first = fitting.get("month-first")
            if not (runs_daily and month_first is not None and _lie_closer(month_first, fitting["day-first"])):
                return fitting["day-first"], []
        elif runs_daily and (order := self._order_of_running_days(fitting, is_date)):
            return fitting[order], []
        return first, [self._ambiguity(fitting)]

    def _order_of_running_days(self, fitting: dict[str, np.ndarray], is_date: np.ndarray) -> str | None:
        running = [order for order, days in fitting.items() if set(np.diff(np.unique(days[is_date]))) == {DAY}]
        if len(running) != 1:
            return None
        cause = f"the dates are read {running[0]}, as only so do the days follow each other. --date-order settles it."
        warnings.warn(f"{self._table.file}, column {self._name}: {cause}", JccopfWarning, stacklevel=2)
        return running[0]

    def _in_mixed_orders(self, readings: dict[str, np.ndarray], is_date: np.ndarray) -> tuple[np.ndarray, list[Fault]]:
        """Name the first date that no order can read together with those before it."""
        first_misfits = sorted(int(np.argmax(np.isnan(midnights) & is_date)) for midnights in readings.values())
        position = first_misfits[-1]
        its_orders = [midnights for midnights in readings.values() if not np.isnan(midnights[position])]
        earlier = int(np.argmax(np.isnan(its_orders[0]) & is_date))
        other = f"{self._shown(earlier)} in row {self._table.rows[earlier]}"
        cause = f"{self._shown(position)} has day and month the other way round than {other}."
        return np.fmin.reduce(list(readings.values())), [self._table.fault(position, self._name, cause)]

    def _ambiguity(self, fitting: dict[str, np.ndarray]) -> Fault:
        position = int(np.argmax(np.ptp(list(fitting.values()), axis=0) > 0))
        choices = " or ".join(
            f"{np.datetime64(int(midnights[position] // DAY), 'D')} ({order.replace('-', ' ')})"
            for order, midnights in fitting.items()
        )
        cause = (
            f"{self._shown(position)} is ambiguous: it may be {choices}, and no other row tells which. Write dates as "
            "2024-02-01, or give a series' --date-order."
        )
        return self._table.fault(position, self._name, cause)


def read_dates(table: Table, name: str, dates: pa.Array, stated: StatedOrder | None) -> tuple[np.ndarray, list[Fault]]:
    """The midnights of `dates`, which are the date parts of a table's column. NaN is a cell that is no date."""
    column = _DateColumn(table, name, dates)
    if stated and stated.is_binding:
        return column.in_stated_order(stated.order)
    return column.in_inferred_order(stated.order if stated else None)
