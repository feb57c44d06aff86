"""Arrays that are linear in a program's unknowns, and the few curves that are not.

Elements write their rows in these. Making one costs microseconds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

Term = TypeVar("Term")
Numbers = np.ndarray | float


class Role(Enum):
    """What a block of unknowns or rows is for. Methods read this, and never a name."""

    PLAIN = auto()  # any other unknown, or a row that holds whatever the user's numbers are
    # Unknowns
    SWITCH = auto()  # must be 0 or 1
    RESERVE = auto()  # held for the errors, and so of no use where there are none
    SLACK = auto()  # by how much a soft row is violated
    # Rows
    LIMIT = auto()  # one of the user's numbers
    TARGET = auto()  # a limit on a stock at the end of the horizon
    POWER_BALANCE = auto()
    GAS_BALANCE = auto()
    MARGIN_UP = auto()  # room that the errors ask for, on each side
    MARGIN_DOWN = auto()
    EXCLUSION = auto()  # lets a switch choose which of two amounts may be positive

    @property
    def is_limit(self) -> bool:
        """Whether a case can be short of it."""
        return self in (Role.LIMIT, Role.TARGET) or self.is_balance

    @property
    def is_balance(self) -> bool:
        return self in (Role.POWER_BALANCE, Role.GAS_BALANCE)

    @property
    def is_margin(self) -> bool:
        return self in (Role.MARGIN_UP, Role.MARGIN_DOWN)


class Linear:
    """Each entry is `offset + Σ factors·x[unknowns]`. The last two have one more axis than the array, in front."""

    __slots__ = ("factors", "offset", "unknowns")
    __array_ufunc__ = None  # so that NumPy leaves `array + linear` to this class

    def __init__(self, unknowns: np.ndarray, factors: np.ndarray, offset: np.ndarray) -> None:
        self.unknowns = unknowns
        self.factors = factors
        self.offset = offset

    @classmethod
    def of(cls, value: Linear | Numbers, shape: tuple[int, ...]) -> Linear:
        """The value, broadcast to a shape."""
        if not isinstance(value, Linear):
            return cls(np.empty((0, *shape), np.int32), np.empty((0, *shape)), np.full(shape, value, float))
        if value.offset.shape == shape:
            return value
        lifted = (slice(None), *(None,) * (len(shape) - value.offset.ndim))
        whole = (len(value.unknowns), *shape)
        unknowns, factors = (np.full(whole, part[lifted]) for part in (value.unknowns, value.factors))
        return cls(unknowns, factors, np.full(shape, value.offset))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    def __add__(self, other: Linear | Numbers) -> Linear:
        if not isinstance(other, Linear):
            return self._with_offset(self.offset + other)
        first = self._with_offset(self.offset + other.offset)
        second = Linear.of(other, first.offset.shape)
        unknowns = np.concatenate((first.unknowns, second.unknowns))
        return Linear(unknowns, np.concatenate((first.factors, second.factors)), first.offset)

    def __mul__(self, factor: Numbers) -> Linear:
        scaled = self._with_offset(self.offset * factor)
        scaled.factors = scaled.factors * factor
        return scaled

    def _with_offset(self, offset: np.ndarray) -> Linear:
        """The same terms with another offset, which may be of a wider shape."""
        terms = self if offset.shape == self.offset.shape else Linear.of(self, offset.shape)
        return Linear(terms.unknowns, terms.factors, np.asarray(offset))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Linear:
        return Linear(self.unknowns, -self.factors, np.asarray(-self.offset))

    def __sub__(self, other: Linear | Numbers) -> Linear:
        return self + -other if isinstance(other, Linear) else self._with_offset(self.offset - other)

    def __rsub__(self, other: Numbers) -> Linear:
        return Linear(self.unknowns, -self.factors, self.offset)._with_offset(other - self.offset)

    def __truediv__(self, divisor: Numbers) -> Linear:
        return self * (1 / divisor)

    def __getitem__(self, index: Any) -> Linear:
        behind = (slice(None), *(index if isinstance(index, tuple) else (index,)))
        return Linear(self.unknowns[behind], self.factors[behind], np.asarray(self.offset[index]))

    def __le__(self, other: Linear | Numbers) -> Rule:  # type: ignore[misc]  # NumPy defers, which mypy cannot see
        return Rule(self - other, False)

    def __ge__(self, other: Linear | Numbers) -> Rule:  # type: ignore[misc]
        return Rule(other - self, False)

    def __eq__(self, other: Linear | Numbers) -> Rule:  # type: ignore[override]
        return Rule(self - other, True)

    def before(self, start: Numbers | None = None) -> Linear:
        """Each period's predecessor. The first has `start`; where that is not given or NaN, it has the last."""
        moved = self[np.arange(-1, self.shape[0] - 1)]
        if start is not None:
            is_cyclic = np.isnan(start)
            moved.factors[:, 0] *= is_cyclic
            moved.offset[0] = np.where(is_cyclic, moved.offset[0], start)
        return moved

    def sum(self) -> Linear:
        """Over the first axis."""
        shape = (len(self.unknowns) * self.shape[0], *self.shape[1:])
        return Linear(self.unknowns.reshape(shape), self.factors.reshape(shape), np.asarray(self.offset.sum(axis=0)))

    def summed_by(self, places: np.ndarray, count: int) -> Linear:
        """Elements added up at their places (periods x count). A place of -1 is none."""
        slots = _slots(places.astype(int).tobytes(), count)
        spread = self[:, slots] * (slots >= 0)
        return Linear(*(part.swapaxes(-3, -2) for part in (spread.unknowns, spread.factors, spread.offset))).sum()


@lru_cache(maxsize=64)
def _slots(packed_places: bytes, count: int) -> np.ndarray:
    """The members at each place (rank x places), padded with -1. Every window of a network asks for the same."""
    places = np.frombuffer(packed_places, int)
    members = np.flatnonzero(places >= 0)
    members = members[np.argsort(places[members], kind="stable")]
    rank = np.arange(len(members)) - np.searchsorted(places[members], places[members])
    slots = np.full((rank.max(initial=-1) + 1, count), -1)
    slots[rank, places[members]] = members
    return slots


class Rule(NamedTuple):
    """The excess is 0, or at most 0."""

    excess: Linear
    is_equality: bool


@dataclass(frozen=True)
class Weymouth(Generic[Term]):
    """flow·|flow| = coefficient·(pressure_from² − pressure_to²). The coefficient is periods x pipes."""

    flow: Term
    pressure_from: Term
    pressure_to: Term
    coefficient: np.ndarray


@dataclass(frozen=True)
class Parabola(Generic[Term]):
    """value = coefficient·argument². The coefficient is periods x elements."""

    value: Term
    argument: Term
    coefficient: np.ndarray


@dataclass(frozen=True)
class Products(Generic[Term]):
    """linear + (left·right) @ coefficient ≤ 0."""

    linear: Term
    left: Term
    right: Term
    coefficient: np.ndarray


class SharedSwings(Products[Term]):
    """Products of shares and a swing. The shares sum to 1, so their curvatures cancel, and a method should add none."""


@dataclass(frozen=True)
class Swings(Generic[Term]):
    """value ≥ extremes(passed): how far some sums of the errors go, where the farms pass on only parts of theirs."""

    value: Term
    passed: Term
    extremes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # with their slopes and curvature


# A builder reads each one's fields in order: all but the last are its terms, and the last is its data.
CurveTerms = Weymouth | Parabola | Products | Swings
