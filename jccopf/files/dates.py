"""One date, time of day or time zone, in its usual spellings."""

from __future__ import annotations

import re
from datetime import date

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_DATE_PART = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)", re.ASCII)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\b\.?)?\s*(?:h\b|uhr\b)?\s*(.*)", re.ASCII
)
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d\d?)(?::?(\d\d))?(?:\s*(?:\[.*\]|\(.*\)|[a-z]+))?", re.ASCII)
_ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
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
    "aest": 10,
    "aedt": 11,
    "jst": 9,
    "nzst": 12,
    "nzdt": 13,
}


def day_number(year: int, month: int, day: int) -> int | None:
    """Days since 1970, if there is such a day."""
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def month_number(word: str) -> int | None:
    return next((i for i, name in enumerate(_MONTHS, start=1) if len(word) > 2 and name.startswith(word)), None)


def _year(digits: str) -> int:
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 70 else 1900)
    return int(digits) if len(digits) == 4 else 0


def read_date(text: str) -> tuple[int | None, int | None]:
    """The day number if days come before months, and if months do. A spelling with no doubt gives one twice."""
    text = _WEEKDAY.sub("", text.lower())
    if len(text) > 40:
        return None, None
    if re.fullmatch(r"\d{8}", text, re.ASCII):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = _DATE_PART.findall(text)
    digits, words = [part for part, _ in parts if part], [word for _, word in parts if word not in ("", "of")]
    if len(digits) == 2 and len(words) == 1:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        certain = day_number(_year(year), month_number(words[0]) or 0, int(day))
    elif len(digits) != 3 or words:
        certain = None
    elif len(digits[0]) == 4:
        certain = day_number(*map(int, digits))
    else:
        first, second, full_year = int(digits[0]), int(digits[1]), _year(digits[2])
        # No country that writes dates with dots puts the month first.
        return day_number(full_year, second, first), None if "." in text else day_number(full_year, first, second)
    return certain, certain


def _zone_seconds(zone: str) -> int | None:
    zone = zone.strip("() ") if zone.startswith("(") else zone
    if zone in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[zone]
    offset = _OFFSET.fullmatch(zone)
    if not offset or int(offset[2]) > 14 or int(offset[3] or 0) > 59:
        return None
    return (-1 if offset[1] == "-" else 1) * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))


def read_clock(text: str) -> tuple[int, bool] | None:
    """Seconds after midnight, less the zone's offset, and whether a zone is given."""
    if not text:
        return 0, False
    found = _CLOCK.fullmatch(text.lower().replace("\u2212", "-"))
    if not found:
        return None
    hour, minute, second = int(found[1]), int(found[2] or 0), float((found[3] or "0").replace(",", "."))
    if found[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (found[4] == "p")
    seconds, offset = round(3600 * hour + 60 * minute + second), _zone_seconds(found[5]) if found[5] else 0
    if minute > 59 or second >= 61 or seconds > 86_400 or offset is None:
        return None
    return seconds - offset, bool(found[5])
