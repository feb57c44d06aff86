"""What a component hands over, and the parameters that it is written with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.margins.margins import Margins

Term = TypeVar("Term")


@dataclass(frozen=True)
class Weymouth(Generic[Term]):
    """flow·|flow| = coefficient·(pressure_from² − pressure_to²)."""

    flow: Term
    pressure_from: Term
    pressure_to: Term
    coefficient: np.ndarray


@dataclass(frozen=True)
class Parabola(Generic[Term]):
    """value = coefficient·argument²."""

    value: Term
    argument: Term
    coefficient: np.ndarray


@dataclass(frozen=True)
class Products(Generic[Term]):
    """linear + (left·right) @ coefficient ≤ 0."""

    linear: Term
    left: Term
    right: Term
    coefficient: sp.csr_array


Curve = Weymouth | Parabola | Products


@dataclass(frozen=True)
class Component:
    """The part of the model for the elements `ids` of one table. Arrays are periods x elements.

    A name ends in its unit. `limits` are the user's numbers: they are listed when they bind, and may be what a case
    is short of. `constraints` hold whatever the numbers are.
    """

    table: str
    ids: pd.Index
    variables: dict[str, cp.Variable] = field(default_factory=dict)
    outputs: dict[str, cp.Expression] = field(default_factory=dict)  # result columns that follow from the variables
    limits: dict[str, cp.Constraint] = field(default_factory=dict)
    constraints: dict[str, cp.Constraint] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)  # not convex: each method treats them in its own way
    cost_per_hour: cp.Expression | None = None  # linear; its entries are summed
    quadratic_cost: tuple[cp.Expression, sp.sparray] | None = None  # (e, W): vec(e)·W·vec(e) per hour
    power_injection: cp.Expression | None = None
    gas_injection: cp.Expression | None = None
    rare: tuple[str, ...] = ()  # variables that are mostly 0, and limits that seldom bind
    stocks: tuple[str, ...] = ()  # variables that only sum up their namesake constraint, `change @ stock + … == 0`


class Window(NamedTuple):
    """The numbers that one solve works on. Between windows they change; the networks and the periods do not."""

    case: Case
    margins: Margins


class Inputs:
    """Makes the model's parameters, and remembers how each follows from a window."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.readers: list[tuple[cp.Parameter, Callable[[Window], np.ndarray | float]]] = []

    def variable(self, ids: pd.Index | pd.DataFrame) -> cp.Variable:
        return cp.Variable((self.case.periods, len(ids)))

    def parameter(self, shape: tuple[int, ...], read: Callable[[Window], np.ndarray | float]) -> cp.Parameter:
        """The reader's answer is broadcast to the shape. An infinite limit is no limit."""
        self.readers.append((cp.Parameter(shape), read))
        return self.readers[-1][0]

    def per_period(self, table: pd.DataFrame, read: Callable[[Window], np.ndarray]) -> cp.Parameter:
        return self.parameter((self.case.periods, len(table)), read)

    def constant(self, numbers: np.ndarray) -> np.ndarray:
        """One number for each element, repeated over the periods."""
        return np.tile(numbers, (self.case.periods, 1))

    def column(self, table: pd.DataFrame, name: str) -> np.ndarray:
        return self.constant(series.values(table, name))

    def at_bus(self, table: pd.DataFrame, column: str = "bus") -> sp.csr_array:
        return incidence(table[column], self.case.buses.index)

    def at_node(self, table: pd.DataFrame, column: str = "node") -> sp.csr_array:
        return incidence(table[column], self.case.gas_nodes.index)

    def at_start(self, table: pd.DataFrame, read: Callable[[Window], np.ndarray]) -> cp.Parameter:
        """The reader's numbers in the first period, and 0 after it."""
        first = np.arange(self.case.periods)[:, None] == 0
        return self.per_period(table, lambda now: np.where(first, read(now), 0))

    def lag(self, cyclic: bool = False) -> sp.csr_array:
        """Times an array, gives each period the one before it. The first gets the last if cyclic, and else 0."""
        periods = self.case.periods
        later = np.arange(0 if cyclic else 1, periods)
        return sp.csr_array((np.ones(len(later)), (later, (later - 1) % periods)), shape=(periods, periods))

    def change(self, cyclic: bool = False) -> sp.csr_array:
        """Times an array, gives each period less the one before it."""
        return sp.csr_array(sp.eye_array(self.case.periods) - self.lag(cyclic))


def scaled(factors: np.ndarray, matrix: sp.csr_array) -> sp.csr_array:
    """The matrix with each row times its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
