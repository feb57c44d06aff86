"""A user's own cvxpy constraints and costs, as one more component."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from jccopf.case import series
from jccopf.case.case import Case, grid_of
from jccopf.case.grid import positions
from jccopf.errors import InputError, suggest
from jccopf.model.component import Component, Inputs
from jccopf.model.program import Key

_TABLE = "added"


class Model:
    """What an `extend` function is handed. Constraints and costs must be ones that cvxpy can make a QP of."""

    def __init__(self, case: Case, parts: Sequence[Component]) -> None:
        self.case = case
        self._columns = {
            (part.table, name): (part.ids, expression)
            for part in parts
            for name, expression in {**part.variables, **part.outputs}.items()
        }
        self._parts = parts
        # The user writes in plain variables, each of which stands for an expression of the model.
        self._stand_ins: list[tuple[cp.Variable, cp.Expression]] = []
        self._constraints: list[cp.Constraint] = []
        self._cost: cp.Expression = cp.Constant(0)

    def column(self, table: str, name: str, ids: str | Sequence[str] | None = None) -> cp.Variable:
        """A column of a result table as periods x elements; or, for one id, a vector over the periods."""
        known, expression = self._expression(table, name)
        wanted = known.tolist() if ids is None else [ids] if isinstance(ids, str) else list(ids)
        for place, element in zip(places := positions(wanted, known), wanted, strict=True):
            if place < 0:
                raise InputError(f"{element!r} is not an id in {table}.{suggest(element, known)}")
        if (table, name) == ("lines", "flow_mw"):
            grid = grid_of(self.case)
            chosen = expression @ grid.ptdf(places).T + np.tile(grid.shift_flow[places], (self.case.periods, 1))
        else:
            chosen = expression[:, places]
        stand_in = cp.Variable(self.case.periods if isinstance(ids, str) else chosen.shape, name=f"{table}.{name}")
        self._stand_ins.append((stand_in, chosen))
        return stand_in

    def constrain(self, *constraints: cp.Constraint) -> None:
        """After the solve, each has its `dual_value`."""
        for constraint in constraints:
            if not isinstance(constraint, cp.constraints.constraint.Constraint):
                raise InputError(f"constrain takes cvxpy constraints, not a {type(constraint).__name__}.")
        self._constraints += constraints

    def add_cost(self, cost: cp.Expression) -> None:
        """In $ over the whole horizon. The entries of an array are summed."""
        self._cost = self._cost + cp.sum(cost)

    def _expression(self, table: str, name: str) -> tuple[pd.Index, cp.Expression]:
        columns, case = self._columns, self.case
        if (table, name) == ("lines", "flow_mw") and ("buses", "injection_mw") in columns:
            return case.lines.index, columns["buses", "injection_mw"][1]
        if (table, name) == ("storages", "level_t") and len(case.storages):
            start = np.tile(series.values(case.storages, "level_start_t"), (case.periods, 1))
            so_far = sp.csr_array(case.period_hours * np.tri(case.periods))
            return case.storages.index, start + so_far @ columns["storages", "net_charge_t_per_h"][1]
        if (table, name) == ("generators", "fuel_t_per_h") and len(case.generators):
            return case.generators.index, self._fuel()
        if (table, name) not in columns:
            known = [".".join(key) for key in columns]
            raise InputError(f"The model has no column {name!r} of {table!r}.{suggest(f'{table}.{name}', known)}")
        return columns[table, name]

    def _fuel(self) -> cp.Expression:
        units, columns = self.case.generators, self._columns
        fuel = sum(
            columns["generators", name][1] @ sp.diags_array(series.values(units, coefficient))
            for name, coefficient in (("on", "fuel_0"), ("p_mw", "fuel_1"))
        )
        if ("generators", "quadratic_fuel_t_per_h") in columns:
            ids, burnt = columns["generators", "quadratic_fuel_t_per_h"]
            fuel = fuel + burnt @ sp.eye_array(len(units), format="csr")[positions(ids.tolist(), units.index)]
        return fuel


class Extension:
    """cvxpy turns the user's part into the matrices of a QP; its unknowns are then tied to the model's."""

    def __init__(self, case: Case, extend: Callable[[Model], object]) -> None:
        self._case, self._extend = case, extend

    def component(self, parts: Sequence[Component], given: Inputs) -> Component:
        model = Model(self._case, parts)
        self._extend(model)
        self._problem = problem = cp.Problem(cp.Minimize(model._cost), model._constraints)
        if not problem.variables():
            return Component(_TABLE, pd.Index([]), cost_per_hour=model._cost / self._case.period_hours)
        data = self._compiled()
        names, hours, columns = cp.settings, self._case.period_hours, data[cp.settings.PARAM_PROB].var_id_to_col
        size = len(data[names.Q])
        is_own, stacked = np.ones(size, bool), cp.Constant(np.zeros(size))
        for stand_in, expression in model._stand_ins:
            if stand_in.id in columns:
                is_own[columns[stand_in.id] : columns[stand_in.id] + stand_in.size] = False
                placed = sp.eye_array(size, stand_in.size, k=-columns[stand_in.id], format="csr")
                stacked = stacked + placed @ cp.vec(expression, order="F")
        variables, constraints = {}, {}
        if is_own.any():
            variables["own_mw"] = cp.Variable(int(is_own.sum()))
            stacked = stacked + sp.eye_array(size, format="csc")[:, is_own] @ variables["own_mw"]
        if len(data[names.B]):
            constraints["equal_mw"] = data[names.A] @ stacked == data[names.B]
        if len(data[names.G]):
            constraints["at_most_mw"] = data[names.F] @ stacked <= data[names.G]
        constant = float(self._inverse[-1][names.OFFSET])
        return Component(
            _TABLE,
            pd.Index([]),
            variables=variables,
            outputs={"unknowns": stacked},
            constraints=constraints,
            cost_per_hour=(data[names.Q] @ stacked + constant) / hours,
            quadratic_cost=(stacked, sp.csr_array(data[names.P]) / (2 * hours)),
        )

    def _compiled(self) -> dict:
        problem = self._problem
        if problem.is_mixed_integer():
            raise InputError("The added constraints and costs have integer variables, which a QP cannot hold.")
        if any(parameter.value is None for parameter in problem.parameters()):
            raise InputError("A cvxpy parameter of the added constraints or costs has no value.")
        try:
            # This solver's interface has no bounds on variables, so that they come as rows.
            data, self._chain, self._inverse = problem.get_problem_data(cp.OSQP, ignore_dpp=True)
        except (cp.error.DCPError, cp.SolverError):
            raise InputError(
                "The added constraints must be linear or convex and piecewise linear (abs, max, pos, norm1), and the "
                "added costs such or convex and quadratic."
            ) from None
        except ValueError as error:
            raise InputError(f"cvxpy refuses the added constraints or costs: {error}") from None
        if any(np.isnan(data[name]).any() for name in (cp.settings.Q, cp.settings.B, cp.settings.G)):
            raise InputError("The added constraints or costs hold a NaN.")
        return data

    def finish(self, values: dict[Key, np.ndarray], multipliers: dict[Key, np.ndarray]) -> tuple[float, float]:
        """Give the user's variables and constraints their values. Returns the added cost, and the worst breach."""
        problem = self._problem
        if (_TABLE, "unknowns") in values:
            stuffing = self._inverse[-2]
            duals: dict[int, np.ndarray] = {}
            for name, is_equality in (("equal_mw", True), ("at_most_mw", False)):
                rows = [c for c in stuffing.constraints if isinstance(c, cp.constraints.Zero) == is_equality]
                ends = np.cumsum([row.size for row in rows], dtype=int)
                parts = np.split(multipliers.get((_TABLE, name), np.zeros(0)), ends[:-1])
                duals |= {row.id: part for row, part in zip(rows, parts, strict=False)}
            solution = Solution(cp.OPTIMAL, 0.0, {self._inverse[-1]["var_id"]: values[_TABLE, "unknowns"]}, duals, {})
            for reduction, inverse in reversed(list(zip(self._chain.reductions, self._inverse, strict=True))[:-1]):
                solution = reduction.invert(solution, inverse)
            problem.unpack(solution)
        breaches = [np.max(constraint.violation(), initial=0) for constraint in problem.constraints]
        return float(problem.objective.value), float(np.max(breaches, initial=0))
