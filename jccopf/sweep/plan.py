"""A sweep's plan: a TOML file whose lists are crossed into runs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple

from jccopf.backends import qp_backend
from jccopf.case.case import Case
from jccopf.case.demo import demo_case
from jccopf.case.read import read_case
from jccopf.case.scaling import SCALED_COLUMNS, checked_factor
from jccopf.errors import Fault, InputError, raise_faults, require_choice, suggest
from jccopf.files.documents import FORMAT, read_toml, require_format
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.options import CCP_SOLVERS, LEAST_HISTORY, MOST_SCENARIOS, UNCERTAINTIES, Options
from jccopf.rolling.timeline import iso_time, parse_time
from jccopf.uncertainty import KINDS

MOST_RUNS = 100_000
ERROR_MODELS = (*KINDS, "mixture", *(name for name in UNCERTAINTIES if name != "chance"))
# The error models that take a number after a colon, and the largest that each takes.
_MOST_COUNTS = {kind: 100 for kind in KINDS if kind != "gaussian"} | {"scenario": MOST_SCENARIOS}
OPTIONS = Options.declarations("sweep")
# The axes that the key of every stored run is made of, in this order.
FORMAT_1_AXES = (
    *("case", "error_model", "samples", "seed", "day"),
    *("epsilon", "participation", "method", "solver", "time_limit"),
)
SCALES = tuple(f"{name}_scale" for name in SCALED_COLUMNS)
AXES = tuple(dict.fromkeys([*FORMAT_1_AXES, *OPTIONS, *SCALES]))  # the last varies fastest
_SPELLINGS = {name + ending: name for name in AXES for ending in ("", "s")} | {"sample_sizes": "samples"}
_TYPES: dict[Any, tuple[Any, str]] = {
    bool: (bool, "true or false"),
    int: (int, "a whole number"),
    float: (int | float, "a number without quotes"),
    str: (str, "a name in quotes"),
}


class RunRequest(NamedTuple):
    """One run. None is the default: the case's own day, and all of its history."""

    case: str
    error_model: str | None
    samples: int | None
    day: str | None
    options: dict[str, Any]  # unchecked together: a pair that does not go together fails its run, and not the plan
    factors: dict[str, float]  # as `scale_case` takes them

    @property
    def seed(self) -> int:
        return self.options["seed"]

    def columns(self) -> dict[str, Any]:
        """The run's value on each axis."""
        settings = {"case": self.case, "error_model": self.error_model, "samples": self.samples, "day": self.day}
        scales = {f"{name}_scale": factor for name, factor in self.factors.items()}
        return dict.fromkeys(AXES) | settings | self.options | scales


class SweepPlan(NamedTuple):
    cases: dict[str, Case]
    requests: list[RunRequest]


def model_parts(error_model: str) -> tuple[str, int | None]:
    """The kind, and the number after its colon: of components, or of scenarios."""
    kind, colon, count = error_model.partition(":")
    require_choice("An error model", kind, ERROR_MODELS)
    if colon and not (count.isdecimal() and len(count) < 9 and 1 <= int(count) <= _MOST_COUNTS.get(kind, 0)):
        takes = f"a whole number from 1 to {_MOST_COUNTS[kind]:,}" if kind in _MOST_COUNTS else "no number"
        raise InputError(f"{error_model!r} is no error model: after {kind} comes {takes}.")
    return kind, int(count) if colon else None


def _require_type(value: Any, kind: Any, what: str) -> Any:
    if (isinstance(value, bool) and kind is not bool) or not isinstance(value, kind):
        raise InputError(f"{value!r} is not {what}.")
    return value


def _read_error_model(value: Any) -> str:
    text = "".join(_require_type(value, str, "a name in quotes").lower().split())
    model_parts(text)
    return text


def _read_samples(value: Any) -> int | None:
    what = f'"all" or a whole number of at least {LEAST_HISTORY}'
    if value != "all" and _require_type(value, int, what) < LEAST_HISTORY:
        raise InputError(f"{value} is not {what}.")
    return None if value == "all" else value


def _read_day(value: Any) -> str:
    return iso_time(parse_time("A day", value.isoformat() if isinstance(value, date | datetime) else value))


def _read_option(name: str, value: Any) -> Any:
    declared = OPTIONS[name]
    value = _require_type(value, *_TYPES.get(declared.kind, (object, "")))
    value = value.strip().lower() if isinstance(value, str) else value
    if cause := declared.fault(name, value):
        raise InputError(cause)
    if name == "solver" and value not in CCP_SOLVERS:
        qp_backend(value)
    if isinstance(typed := declared.typed(value), dict):  # a cell of a table holds text
        return ",".join(f"{key}={number}" for key, number in typed.items())
    return typed


_READERS: dict[str, Callable[[Any], Any]] = {
    "case": lambda value: _require_type(value, str, "a folder in quotes"),
    "error_model": _read_error_model,
    "samples": _read_samples,
    "day": _read_day,
    **{name: functools.partial(_read_option, name) for name in OPTIONS},
    **{f"{name}_scale": functools.partial(checked_factor, name) for name in SCALED_COLUMNS},
}


def read_plan(path: StrPath) -> SweepPlan:
    """Read a plan and its cases. Every fault in them is reported before anything runs."""
    path = as_path(path)
    data = {key.lower().replace("-", "_"): value for key, value in read_toml(path, versioned=False).items()}
    require_format(data.pop("format", FORMAT), path.name)
    axes, faults = _read_axes(data, path.name)
    cases = {}
    for name in axes.get("case", ()):
        try:
            cases[name] = _read_case(name, path.parent)
        except InputError as error:
            faults += [Fault(path.name, None, None, f"case {name!r}: {fault}") for fault in error.faults]
    raise_faults(faults, path.name)
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise file_error(path.name, f"it makes {count:,} runs, and the most is {MOST_RUNS:,}. Split it.")
    return SweepPlan(cases, list(_crossed(axes)))


def _crossed(axes: dict[str, list[Any]]) -> Iterator[RunRequest]:
    """A run for each combination of values. An axis that the plan leaves out has its default alone."""
    defaults = {name: [declared.default] for name, declared in OPTIONS.items()} | {name: [1.0] for name in SCALES}
    for values in itertools.product(*((defaults | axes).get(name, [None]) for name in AXES)):
        run: dict[str, Any] = dict(zip(AXES, values, strict=True))
        options = {name: value for name, value in run.items() if name in OPTIONS}
        factors = {name: run[f"{name}_scale"] for name in SCALED_COLUMNS}
        yield RunRequest(run["case"], run["error_model"], run["samples"], run["day"], options, factors)


def _read_axes(data: dict[str, Any], file: str) -> tuple[dict[str, list[Any]], list[Fault]]:
    """The values of each axis, and the faults. A key, in the singular or the plural, holds one value or a list."""
    axes: dict[str, list[Any]] = {}
    causes = []
    for key, entry in data.items():
        if key not in _SPELLINGS:
            hint = suggest(key, _SPELLINGS) or f" The keys are {', '.join(_READERS)}, with no [section] above them."
            causes.append(f"there is no key {key!r}.{hint}")
            continue
        name = _SPELLINGS[key]
        values = []
        if name in axes or entry == []:
            causes.append(f"{key} is {'given twice' if name in axes else 'an empty list'}.")
        for value in entry if isinstance(entry, list) else [entry]:
            try:
                values.append(_READERS[name](value))
            except InputError as error:
                causes.append(f"{key}: {error}")
        axes[name] = list(dict.fromkeys(values))
    if "case" not in axes:
        causes.append('it names no case. Add a line such as cases = ["my-case"].')
    return axes, [Fault(file, None, None, cause) for cause in causes]


def _read_case(name: str, home: Path) -> Case:
    folder = home / as_path(name.replace("\\", "/"))
    return demo_case() if name == "demo" and not folder.exists() else read_case(folder)
