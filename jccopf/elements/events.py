"""Outages and deratings. They add nothing to the program: each kind reads its own `availability`."""

from __future__ import annotations

from collections.abc import Mapping
from math import nan
from typing import Any

import numpy as np

from jccopf.elements.availability import seconds_of
from jccopf.elements.columns import Number, Text
from jccopf.elements.element import Element, RowFaults


class Events(Element):
    """A row puts an element out, or derates it, over some periods or times."""

    table = "events"
    element = "event"
    has_id = False
    columns = (
        Text("id", about="the element that it strikes"),
        Text("table", required=False, about="that element's table", unset="the one that has the id"),
        Number("availability", 0, at_least=0, at_most=1, about="the part of the capacity that is left"),
        Number("first_period", nan, at_least=1, about="when it begins", unset="from the start"),
        Number("last_period", nan, at_least=1, about="the last period that it covers", unset="to the end"),
        Text(
            "start",
            required=False,
            is_time=True,
            about="the time when it begins, in place of a period",
            unset="from the start",
        ),
        Text("end", required=False, is_time=True, about="the time when the element is back", unset="to the end"),
        Number("surprise", 0, is_flag=True, about="whether it is unknown to every plan made before it has begun"),
    )
    ordered = (("first_period", "last_period"),)

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        times = {"start": seconds_of(rows.start), "end": seconds_of(rows.end)}
        is_timed = ~np.isnan(list(times.values())).all(axis=0)
        for name in ("first_period", "last_period"):
            periods = getattr(rows, name)
            yield np.nan_to_num(periods, posinf=0, neginf=0) % 1 > 0, name, "a period is a whole number."
            yield is_timed & ~np.isnan(periods), name, "an event has periods or times, not both."
        yield times["end"] <= times["start"], "end", "the end, when the element is back, must be after the start."
        if settings.get("start") is None:
            for name, time in times.items():
                yield ~np.isnan(time), name, "a time needs a start in case.toml. Set one, or give periods."
