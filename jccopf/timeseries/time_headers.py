"""What a header says of a column of times: its kind, and whether its times start their periods or end them."""

from __future__ import annotations

import re

from jccopf.files.names import squash
from jccopf.timeseries.clock import zone_in

# The usual names of each kind of column, in order of preference.
WHOLE_TIME_NAMES = (
    "time",
    "timestamp",
    "datetime",
    "time_utc",
    "timestamp_utc",
    "datetime_utc",
    "valid_time",
    "start_time",
)
RARER_TIME_NAMES = ("snapshot", "interval_start", "interval_end", "mtu", "datum_von", "interval_datetime")
ISSUE_NAMES = ("issued", "issued_at", "issue_time", "issued_utc", "publish_time", "publish_time_utc")
DATE_NAMES = ("date", "settlement_date", "delivery_date", "opr_dt", "oper_day", "trading_date", "datum")
HOUR_ENDING_NAMES = ("hour_ending", "hr_end", "hour_end", "ending_hour", "delivery_hour", "opr_hr")
HOUR_NAMES = (*HOUR_ENDING_NAMES, "hour", "hour_beginning", "hours", "stunde", "heure", "he", "hr")
PERIOD_NAMES = ("period", "settlement_period", "trading_period", "interval", "delivery_interval", "opr_interval")
REPEAT_NAMES = ("dst_flag", "repeated_hour_flag", "repeat_hour_flag", "dst")
ZONE_NAMES = ("time_zone", "tz", "zeitzone", "zeitzone_von", "zeitzone_bis")
PART_NAMES = (*DATE_NAMES, *HOUR_NAMES, *PERIOD_NAMES, *REPEAT_NAMES, *ZONE_NAMES, "year", "month", "day", "minute")
TIME_NAMES = (*WHOLE_TIME_NAMES, *RARER_TIME_NAMES, *ISSUE_NAMES, *PART_NAMES)

# Words in a header.
_ENDS = re.compile(
    r"(interval|period|hour|hr|time|date|delivery|valid) ?(end|to\b)|end ?(time|date)|"
    r"\b(end|ending|ends|ende|endend|he|bis|fin|fine|einde?|to|until|till|tot|hasta)\b"
)
_AEMO_ENDS = ("settlementdate", "intervaldatetime")
_STARTS = re.compile(r"start|begin|\b(von|from|anfang|d[ée]but)\b")
_ISSUES = re.compile(r"issu|publi|evaluat|creat|vintage|\b(run|init|generated|as ?of|erstell)")
_PERIODS = re.compile(r"hour|period|interval|delivery|target|valid|mtu")
_UPDATES = re.compile(r"chang|updat|modif|revis|insert|ingest|download|retriev|export|fetch|aktualis")


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", header).lower()


def speaks_of_issue(header: str) -> bool:
    """Whether the column seems to hold the times at which forecasts were made or values were published."""
    return bool(_ISSUES.search(_words(header)))


def speaks_of_update(header: str) -> bool:
    """Whether the column seems to hold the times at which rows were last changed or fetched."""
    return bool(_UPDATES.search(_words(header)))


def speaks_of_period(header: str) -> bool:
    """Whether the column seems to hold the times that the values are for."""
    return bool(_PERIODS.search(_words(header)))


def without_zone(header: str) -> str:
    """What `made_utc`, `made_ept` and `Made (local)` have in common."""
    return " ".join(word for word in _words(header).split() if word != "local" and not zone_in(word.upper()))


def edge_in(header: str) -> str | None:
    """Whether a column's name says that its times "start" their periods or "end" them."""
    words = _words(header)
    if _STARTS.search(words):
        return "start"
    return "end" if _ENDS.search(words) or squash(header) in _AEMO_ENDS else None
