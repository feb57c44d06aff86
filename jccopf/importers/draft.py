"""A case while it is being put together from other tools' files, with the notes on what was left out or assumed."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple, NoReturn, TypeGuard

import numpy as np

from jccopf.case.history import History
from jccopf.elements import ELEMENTS
from jccopf.errors import Fault, InputError, listed, raise_faults, suggest
from jccopf.files.names import shown

MOST_BYTES = 256 * 2**20
UNREAD = "that are not read, and may change the cost"


def refuse(file: str, cause: str, row: int | None = None, column: str | None = None) -> NoReturn:
    """Raise an InputError for one fault of a file."""
    raise InputError(Fault(file, row, column, cause)) from None


def excerpt(value: object) -> str:
    """A value from a file, quoted and shortened for a message."""
    return shown(str(value).strip())


def parse_json(text: str, file: str) -> Any:
    """The data of a JSON text. A fault names the file."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        refuse(file, f"this is not JSON: {error.msg}.", error.lineno)
    except (RecursionError, ValueError):
        refuse(file, "the JSON is nested too deeply, or holds a number that is too long.")


def is_json_number(value: object) -> TypeGuard[float]:
    """Whether a value of a JSON file is a finite number. JSON's integers may be too large for a float."""
    return isinstance(value, int | float) and abs(value) < 1e300


class Origin(NamedTuple):
    """Where in the user's files an element came from."""

    file: str
    row: int | None = None

    def refuse(self, cause: str, column: str | None = None) -> NoReturn:
        """Raise an InputError for a fault at this place."""
        refuse(self.file, cause, self.row, column)


class _Unsupported(NamedTuple):
    """A feature of a source that changes its optimum, and that a case cannot hold."""

    file: str
    key: str  # what the user passes to --leave-out
    description: str


NoteKind = Literal["check", "left_out", "assumed"]
Names = str | Iterable[str] | None
_HEADINGS: dict[NoteKind, str] = {"check": "To check", "left_out": "Left out", "assumed": "Assumed"}


def _as_list(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


class Notes:
    """Sentences, each with the names of the elements that it is about.

    With `names` None a note is general. With an empty list there is nothing to note.
    """

    def __init__(self) -> None:
        # The inner dicts are ordered sets of names.
        self._sentences: dict[tuple[NoteKind, str], dict[str, None]] = {}
        self._unsupported: dict[_Unsupported, dict[str, None]] = {}

    def __bool__(self) -> bool:
        return bool(self._sentences)

    def _add(self, kind: NoteKind, sentence: str, names: Names) -> None:
        elements = [] if names is None else _as_list(names)
        if elements or names is None:
            self._sentences.setdefault((kind, sentence), {}).update(dict.fromkeys(elements))

    def left_out(self, sentence: str, names: Names = None) -> None:
        """Note a part of the source that the case does not hold."""
        self._add("left_out", sentence, names)

    def assumed(self, sentence: str, names: Names = None) -> None:
        """Note how something that the source leaves open was read."""
        self._add("assumed", sentence, names)

    def check(self, sentence: str, names: Names = None) -> None:
        """Note something that the user should look at."""
        self._add("check", sentence, names)

    def unsupported(self, file: str, key: str, description: str, names: str | Iterable[str]) -> None:
        """Record a feature that changes the source's optimum and that a case cannot hold. See `refuse_unsupported`."""
        if elements := _as_list(names):
            self._unsupported.setdefault(_Unsupported(file, key, description), {}).update(dict.fromkeys(elements))

    def refuse_unsupported(self, leave_out: Collection[str]) -> None:
        """Refuse all the unsupported features at once, except those whose key the user has chosen to leave out."""
        faults = []
        for (file, key, description), names in self._unsupported.items():
            if key in leave_out:
                self.left_out(f"As asked, {description}", names)
            else:
                cause = f"a case cannot hold {description}: {listed(names)}. To do without, pass --leave-out {key}."
                faults.append(Fault(file, None, None, cause))
        raise_faults(faults, "The import")
        keys = {feature.key for feature in self._unsupported}
        self.check("The sources have nothing to leave out by these names", sorted(set(leave_out) - keys))

    def forget(self, name: str) -> None:
        """Take back what was noted of an element that has since been replaced."""
        _remove_name(self._sentences, name)
        _remove_name(self._unsupported, name)

    def withdraw(self, key: str) -> None:
        """Take back an unsupported feature that the case turns out to hold after all."""
        self._unsupported = {feature: names for feature, names in self._unsupported.items() if feature.key != key}

    def _of_kind(self, kind: NoteKind) -> list[tuple[str, list[str]]]:
        return [(sentence, list(names)) for (each, sentence), names in self._sentences.items() if each == kind]

    def as_data(self) -> dict[str, list[dict[str, object]]]:
        """The notes by kind, for JSON."""
        return {kind: [{"what": text, "names": names} for text, names in self._of_kind(kind)] for kind in _HEADINGS}

    def as_text(self, most_names: int | None = None) -> str:
        """The notes under their headings, each with at most `most_names` names."""
        lines = []
        for kind, heading in _HEADINGS.items():
            entries = self._of_kind(kind)
            if entries:
                lines.append(f"{heading}:")
            for sentence, names in entries:
                ending = f": {listed(names, most_names or len(names))}" if names else "."
                lines.append(f"  - {sentence}{ending}")
        return "\n".join(lines)


def _remove_name(entries: dict[Any, dict[str, None]], name: str) -> None:
    """Remove a name from every entry, and the entries that it leaves empty."""
    for key, names in list(entries.items()):
        if name in names:
            del names[name]
            if not names:
                del entries[key]


class DraftRow(dict[str, Any]):
    """A row of a table of the case. A column that it lacks is blank."""

    def __init__(self, table: str, origin: Origin, id: str, **columns: Any) -> None:
        super().__init__({name: value for name, value in columns.items() if value is not None})
        self.origin = origin
        self.user_columns: set[str] = set()  # those that the user's own tables set, and not the grid's file
        for name, value in self.items():
            # A NaN would pass for a blank cell.
            if isinstance(value, float) and math.isnan(value):
                origin.refuse(f"the values of {ELEMENTS[table].element} {id!r} give no number for its {name}.")


class Delivery(NamedTuple):
    """A delivery of a matgas file, which a link may hand over to generators. Its flows are in t/h."""

    node: str
    flow_min: float
    flow_max: float
    is_dispatchable: bool


@dataclass
class Draft:
    """The tables and settings of the case so far, and what later steps need to know of its sources."""

    name: str
    notes: Notes = field(default_factory=Notes)
    tables: defaultdict[str, dict[str, DraftRow]] = field(default_factory=lambda: defaultdict(dict))
    cost_points: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    start_costs: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # hours off, and the extra cost
    periods: int = 1
    period_hours: float = 1.0
    start: datetime | None = None
    profiles: dict[str, np.ndarray] = field(default_factory=dict)
    history: History | None = None
    holdout: History | None = None
    linepack_buffer: bool = False

    # The case does not hold the rest.
    idle_generators: dict[str, DraftRow] = field(default_factory=dict)  # out of service; a series may bring them in
    cost_faults: dict[str, InputError] = field(default_factory=dict)  # of idle generators, raised if they come in
    generator_numbers: dict[str, str] = field(default_factory=dict)  # the id of each row of a MATPOWER file
    area_of_bus: dict[str, str] = field(default_factory=dict)
    piecewise_units: dict[str, float] = field(default_factory=dict)  # each with its cost_0 apart from the curve
    nonconvex_units: set[str] = field(default_factory=set)  # their cost_points are the envelope of their curve
    unpriced_generators: set[str] = field(default_factory=set)  # the grid's file has no costs at all
    steady_loads: set[str] = field(default_factory=set)  # shunts and the like, which follow no series of load
    one_period_generators: dict[str, DraftRow] = field(default_factory=dict)  # in place of the batteries so named
    deliveries: dict[str, Delivery | None] = field(default_factory=dict)  # None if it is out of service
    fuel_t_per_h_of_watt: float | None = None
    gas_t_per_mmscf: float | None = None

    def add(self, table: str, origin: Origin, id: str, **columns: Any) -> DraftRow:
        """Add a row to a table. A column that is None stays blank."""
        if id in self.tables[table]:
            origin.refuse(f"there are two of {ELEMENTS[table].element} {id!r}.")
        self.tables[table][id] = DraftRow(table, origin, id, **columns)
        return self.tables[table][id]

    def find_generator(self, name: str, origin: Origin, column: str | None = None) -> str:
        """The id of a generator, in service or not, given by its id or its number in the grid's file."""
        if name in self.tables["generators"] or name in self.idle_generators:
            return name
        if name not in self.generator_numbers:
            origin.refuse(f"{name!r} is not a generator of the grid.{suggest(name, self.tables['generators'])}", column)
        return self.generator_numbers[name]

    def take_out_of_service(self, name: str) -> None:
        """Move a generator to the idle ones."""
        self.idle_generators[name] = self.tables["generators"].pop(name)

    def add_profile(self, name: str, multipliers: Sequence[float] | np.ndarray) -> str:
        """Add a profile, and return the name that it got."""
        while name in self.profiles:
            name += "_"
        self.profiles[name] = np.asarray(multipliers, dtype=float)
        return name
