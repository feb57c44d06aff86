"""The clock that a file's times are on: its time zone, and how it changes in spring and autumn."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jccopf.timeseries.dates import HOUR

# Hours ahead of UTC.
_FIXED_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "akst": -9,
    "akdt": -8,
    "hst": -10,
    "nem": 10,
    "aest": 10,
    "aedt": 11,
    "awst": 8,
    "jst": 9,
    "nzst": 12,
    "nzdt": 13,
}
# What operators call the local time of a region, summer time and all.
_REGIONS = {
    "America/New_York": ("EST/EDT", "EPT", "ET"),
    "Europe/Brussels": ("CET/CEST", "CE(S)T", "CET", "MEZ/MESZ", "MEZ"),
    "Europe/London": ("GMT/BST", "WET/WEST", "WET"),
    "Europe/Helsinki": ("EET/EEST", "EET"),
    "Australia/Sydney": ("AEST/AEDT",),
    "Pacific/Auckland": ("NZST/NZDT",),
    "America/Chicago": ("CST/CDT", "CPT", "CT"),
    "America/Denver": ("MST/MDT", "MPT", "MT"),
    "America/Los_Angeles": ("PST/PDT", "PPT", "PT"),
}
_REGION_OF_NAME = {name: region for region, names in _REGIONS.items() for name in names}
# The other American regions change at the same wall times as New York.
_WAYS_TO_CHANGE = tuple(_REGIONS)[:6]
# A zone's rules cannot be asked of every year. A time outside these takes the offset of the nearest within them.
_YEARS_WITH_RULES = np.array(["1900", "2250"], "datetime64[s]").astype(float)

_OFFSET = re.compile(
    r"(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>0?\d|1[0-4])(?::?(?P<minutes>[0-5]\d))?(?:\s*(?:\[.*\]|\(.*\)|[a-z]+))?",
    re.ASCII,
)
_IANA_NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)(?:/\w+)+"
_ABBREVIATION = "|".join(re.escape(name) for name in (*_REGION_OF_NAME, *_FIXED_ZONES) if len(name) > 2)
_IN_HEADER = re.compile(
    r"(?i:(?:UTC|GMT) ?[+-]\d[\d:]*)|[+-]\d\d:\d\d|"
    rf"(?:(?<![A-Za-z])(?:(?i:{_ABBREVIATION})|[ECMP]T)|UTC|GMT)(?![A-Za-z])"
)
_IN_WORDS = re.compile(
    r"(?i)\b(eastern|central|mountain|pacific)\b(?! austr)( europe)?(?:an)?( standard| daylight| summer)?"
)
_IN_TITLE = re.compile(r"(?i)(?:time ?zone|zeitzone|fuseau horaire|time(?:stamp)?s (?:are )?in)\W(.*)")
# Such a name after a time says no offset. ENTSO-E writes (CET) in summer too.
_REGIONAL_NAME = "|".join(re.escape(name) for name in _REGION_OF_NAME if name.lower() not in _FIXED_ZONES)
_AFTER_TIME = re.compile(rf":\d\d( ?[(\[]?({_IANA_NAME}|{_REGIONAL_NAME}|(?<=\()[CEW]ET)[)\]]?)$")


@dataclass(frozen=True)
class LocalClock:
    """Turns wall times, which a clock shows, into times that run evenly. Both are in seconds since 1970.

    A clock with a `name` gives UTC. One with no name is that of a file which gives no zone. If such a file shows the
    clocks change, `zone` is any that changes alike, and `shift` keeps the times as the first row has them.
    """

    name: str | None = None
    zone: tzinfo = UTC
    shift: float = 0
    is_civil: bool = True  # and not just read off the offsets in the cells

    @classmethod
    def named(cls, name: str) -> LocalClock | None:
        """The clock of a name such as Europe/Berlin, CET or UTC+1; None for an unknown name."""
        offset = zone_offset(name)
        if name.upper() not in _REGION_OF_NAME and not np.isnan(offset):
            return cls(name, timezone(timedelta(seconds=offset)))
        with suppress(LookupError, ValueError, OSError):
            return cls(name, ZoneInfo(_REGION_OF_NAME.get(name.upper(), name)))
        return None

    @classmethod
    def of_offsets(cls, wall: np.ndarray, offset: np.ndarray) -> LocalClock:
        """A clock that showed these times at these offsets, or else one that keeps the first offset throughout."""
        offsets = np.unique(offset)
        name = "/".join(str(timezone(timedelta(seconds=seconds))) for seconds in offsets[:2].tolist())
        fixed = cls(name, timezone(timedelta(seconds=float(offset[0]))), is_civil=False)
        if len(offsets) == 1:
            return fixed
        utc = wall - offset
        for region in _REGIONS:
            clock = replace(fixed, zone=ZoneInfo(region))
            clock = replace(clock, shift=utc[0] - clock.times(wall[:1])[0])
            if np.array_equal(clock.shown(utc), wall):
                return clock
        return fixed

    @classmethod
    def changing(cls, first: float) -> list[LocalClock]:
        """A nameless clock for each of the usual ways to change, which leaves the time `first` as it is."""
        clocks = [cls(None, ZoneInfo(region)) for region in _WAYS_TO_CHANGE]
        return [replace(clock, shift=first - clock.times(np.array([first]))[0]) for clock in clocks]

    @property
    def changes(self) -> bool:
        """Whether it may have summer time."""
        return not isinstance(self.zone, timezone)

    def times(self, wall: np.ndarray, again: np.ndarray | bool = False) -> np.ndarray:
        """When it shows these wall times, and NaN for those that it skips. `again` marks an hour's second showing."""
        if isinstance(self.zone, timezone):
            return wall - self.zone.utcoffset(None).total_seconds() + self.shift
        is_summer = ~np.broadcast_to(again, len(wall))
        near = np.clip(wall, *_YEARS_WITH_RULES)
        utc = _seconds(_index(near).tz_localize(self.zone, ambiguous=is_summer, nonexistent="NaT"))
        return utc + (wall - near) + self.shift

    def shown(self, times: np.ndarray) -> np.ndarray:
        """The wall times that it shows at these times."""
        utc = times - self.shift
        near = np.clip(utc, *_YEARS_WITH_RULES)
        return _seconds(_index(near).tz_localize(UTC).tz_convert(self.zone).tz_localize(None)) + (utc - near)


def _index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(seconds, float).astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> np.ndarray:
    return np.where(index.isna(), np.nan, index.as_unit("s").asi8)


def zone_offset(zone: str) -> float:
    """The seconds by which `+01:00` or `CET` is ahead of UTC; NaN for anything else."""
    zone = zone.lower().replace("\u2212", "-").strip().removeprefix("(")
    if match := _OFFSET.fullmatch(zone if "(" in zone else zone.removesuffix(")")):
        seconds = HOUR * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return -seconds if match["sign"] == "-" else seconds
    return HOUR * _FIXED_ZONES.get(zone.removesuffix(")"), np.nan)


def zone_in(header: str) -> str | None:
    """The zone that a header names, as in `MTU (CET/CEST)`, `start_utc`, `GMTIntervalEnd` or `Time (Eastern)`."""
    if match := re.search(_IANA_NAME, header):
        return match[0]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", header)
    if match := _IN_HEADER.search(words):
        return match[0].upper()
    if match := _IN_WORDS.search(words):
        region, europe, season = (word.strip().upper()[:1] for word in match.groups(""))
        if europe:
            return f"{region}EST" if "summer" in match[0].lower() else f"{region}ET"
        return f"{region}{season}T"
    return None


def zone_in_title(title: str) -> str | None:
    """The zone of the rows, where a title says so in words. The time at which a report was made has a zone too."""
    match = _IN_TITLE.search(title)
    return zone_in(match[1]) if match else None


def region_after(time: str) -> tuple[str, str] | None:
    """The end of a cell that names a region's clock, and that name."""
    match = _AFTER_TIME.search(time)
    return (match[1], match[2]) if match else None


def comes_again(wall: np.ndarray, issued: np.ndarray | None = None) -> np.ndarray:
    """Mark the second row of each time, in a file that may run backwards."""
    times = pd.DataFrame({"wall": wall, "issued": 0 if issued is None else issued})
    return times.duplicated(keep="last" if wall[0] > wall[-1] else "first").to_numpy()


def may_come_twice(wall: np.ndarray) -> np.ndarray:
    """Mark the times that lie in an hour which one of the usual clocks shows twice."""
    return np.any([clock.times(wall, again=True) > clock.times(wall) for clock in LocalClock.changing(0)], axis=0)
