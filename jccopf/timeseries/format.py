"""What a user may say of how series are laid out, where their files do not. Each field is also a flag."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from jccopf.declarations import Declared, option
from jccopf.errors import InputError, require_choice, suggest

Setting: TypeAlias = str | Sequence[str] | Mapping[str, str] | None

UNITS = ("MW", "kW", "GW", "W", "MWh", "kWh", "GWh", "TWh", "Wh")
DATE_ORDERS = ("day-first", "month-first", "year-first")
_CHOICES = {"stamp": ("start", "end"), "unit": UNITS, "date_order": DATE_ORDERS, "decimal": ("point", "comma")}
_PER_FILE = ("time_column", "issued_column", "zone", "stamp", "unit", "date_order", "decimal")


def _flag(metavar: str) -> dict[str, str]:
    return {"action": "append", "metavar": metavar}


@dataclass(frozen=True, kw_only=True)
class SeriesFormat(Declared):
    """How to read series of forecasts, actuals or load. Each field takes a text, or a list of them.

    `forecast_column`, `actual_column` and `load_column` name a column, or a label of a long table's rows. They may be
    `"ID=COLUMN"` or `{id: column}`, to name the variable too.

    `time_column`, `issued_column`, `zone`, `stamp`, `unit`, `date_order` and `decimal` may be `"FILE=VALUE"` or
    `{file: value}`, for one file among several, by its name or its argument's. Among several files, a plain value is
    for those that say nothing themselves.
    """

    time_column: Setting = option(None, "the column of times", flag=_flag("[FILE=]COLUMN"))
    issued_column: Setting = option(None, "the column of when each forecast was made", flag=_flag("[FILE=]COLUMN"))
    forecast_column: Setting = option(None, "a column of forecasts; once for each variable", flag=_flag("[ID=]COLUMN"))
    actual_column: Setting = option(None, "a column of actuals, in the same order", flag=_flag("[ID=]COLUMN"))
    load_column: Setting = option(None, "a column of --load to read", jobs=("import",), flag=_flag("[ID=]COLUMN"))
    zone: Setting = option(None, "of times that give none, such as America/Chicago or UTC+1", flag=_flag("[FILE=]ZONE"))
    stamp: Setting = option(None, "whether a time starts its period or ends it", flag=_flag("[FILE=]start|end"))
    unit: Setting = option(None, "MW, kW or GW; or MWh, kWh or GWh in each period", flag=_flag("[FILE=]UNIT"))
    date_order: Setting = option(None, "day-first, month-first or year-first", flag=_flag("[FILE=]ORDER"))
    decimal: Setting = option(
        None, "the decimal mark; the other stands between thousands", flag=_flag("[FILE=]point|comma")
    )
    gap_mark: Setting = option(None, "a further mark of a missing value, such as -999", flag=_flag("TEXT"))

    def __post_init__(self) -> None:
        for setting, choices in _CHOICES.items():
            for _, value in self.pairs(setting):
                if value.lower() not in map(str.lower, choices):
                    require_choice(setting, value, choices)

    def pairs(self, setting: str) -> Iterator[tuple[str, str]]:
        """Each value of a field, after the file or id that it is for. That is "" for a plain value."""
        values = getattr(self, setting)
        if values is None:
            return
        if isinstance(values, Mapping):
            yield from ((str(key), str(value)) for key, value in values.items())
            return
        for text in map(str, values if isinstance(values, list | tuple) else [values]):
            key, equals_sign, value = text.partition("=")
            if equals_sign and setting != "gap_mark":
                yield key.strip(), value.strip()
            else:
                yield "", text.strip()

    def values(self, setting: str) -> list[str]:
        """The values of a field, whichever file or id they are for."""
        return [value for _, value in self.pairs(setting)]

    def require_files(self, names: Sequence[str]) -> None:
        """Refuse a value that is for a file which is not among these."""
        for setting in _PER_FILE:
            for file, _ in self.pairs(setting):
                if file and _bare_name(file) not in map(_bare_name, names):
                    raise InputError(f"{setting} is given for {file!r}, which is not read here.{suggest(file, names)}")


@dataclass(frozen=True)
class FileFormat:
    """A job's format as it bears on one file, which is known by any of its `names`."""

    of_job: SeriesFormat
    names: tuple[str, ...]
    is_only_file: bool

    def binding(self, setting: str) -> str | None:
        """The value that is surely meant for this file, and so overrules what the file says."""
        values = {_bare_name(file): value for file, value in self.of_job.pairs(setting)}
        keys = [*map(_bare_name, self.names), *([""] if self.is_only_file else [])]
        return next((values[key] for key in keys if values.get(key)), None)

    def choose(self, setting: str, from_file: str | None = None) -> str | None:
        """The value that holds, given what the file itself says."""
        return self.binding(setting) or from_file or dict(self.of_job.pairs(setting)).get("")


def _bare_name(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2].lower().removeprefix("the ").replace("-", "_")
