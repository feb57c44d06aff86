"""A user's own cvxpy constraints and costs, as further unknowns and rows of the program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from jccopf.case.case import Case
from jccopf.elements import elements_of
from jccopf.elements.grid import positions, selection
from jccopf.elements.lines import Lines
from jccopf.errors import InputError, suggest
from jccopf.program.affine import Affine
from jccopf.program.layout import Key
from jccopf.program.program import Program, flat_block

_TABLE = "added"
_INTEGERS = "The added constraints and costs have integer variables, which a QP cannot hold."


class Model:
    """What an `extend` function is handed. It has the `case`.

    Constraints are linear, or convex and piecewise linear (`abs`, `max`, `pos`, `norm1`); costs may be quadratic too.
    Your own variables must be continuous, and are best scaled like the case's MW. They have their `value` after the
    solve. The exact check holds your constraints to 1e-3, in their own unit.
    """

    def __init__(self, case: Case, program: Program) -> None:
        self.case = case
        self._program = program
        # The user writes in plain variables, each of which stands for an expression of the model.
        self._stand_ins: list[tuple[cp.Variable, Affine]] = []
        self._constraints: list[cp.Constraint] = []
        self._cost: cp.Expression = cp.Constant(0)

    def column(self, table: str, name: str, ids: str | Sequence[str] | None = None) -> cp.Variable:
        """A column of a result table as periods x elements; or, for one id, a vector over the periods.

        Prices are not offered. The flow of a two-way station is `two_way_inflow_t_per_h`.
        """
        periods = self.case.periods
        known, values = self._values(table, name)
        wanted = known.tolist() if ids is None else [ids] if isinstance(ids, str) else list(ids)
        for place, element in zip(places := positions(wanted, known), wanted, strict=True):
            if place < 0:
                raise InputError(f"{element!r} is not an id in {table}.{suggest(element, known)}")
        weights = sp.kron(selection(places, len(known)), sp.eye_array(periods))
        constant = np.zeros(len(places))
        if (table, name) == ("lines", "flow_mw"):
            topology = Lines.of(self.case).topology
            weights = sum(
                sp.kron(sp.csr_array(grid.ptdf(places)), sp.diags_array(1.0 * (topology.state_of_period == state)))
                for state, (_, grid) in enumerate(topology.states)
            )
            constant = topology.flows(np.zeros((periods, len(self.case.buses))))[:, places].ravel("F")
        stand_in = cp.Variable(periods if isinstance(ids, str) else (periods, len(places)), name=f"{table}.{name}")
        self._stand_ins.append((stand_in, _mapped(weights, values, constant)))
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

    def _values(self, table: str, name: str) -> tuple[pd.Index, Affine]:
        """The ids and the values of a column. For the lines' flows, the values are the buses' injections."""
        case = self.case
        program = self._program
        if (table, name) == ("lines", "flow_mw") and (injection := program.output("buses", "injection_mw")):
            return case.lines.index, injection
        for kind in elements_of(case):
            for column, start, rate in kind.running_sums:
                if (kind.table, column) == (table, name):
                    so_far = sp.kron(sp.eye_array(len(kind)), sp.csr_array(case.period_hours * np.tri(case.periods)))
                    return kind.ids, _mapped(so_far, self._values(table, rate)[1], getattr(kind, start))
        for block in program.layout.outputs:
            if block.key == (table, name):
                return block.ids, program.outputs[block.span]
        known = [".".join(block.key) for block in program.layout.outputs]
        raise InputError(f"The model has no column {name!r} of {table!r}.{suggest(f'{table}.{name}', known)}")


def _mapped(matrix: sp.sparray, values: Affine, of_elements: np.ndarray) -> Affine:
    """matrix @ values, plus a constant for each element."""
    constant = np.repeat(of_elements, matrix.shape[0] // max(len(of_elements), 1))
    return Affine(sp.csr_array(matrix @ values.matrix), matrix @ values.offset + constant)


class Extension:
    """cvxpy turns the user's part into the matrices of a QP; its unknowns are then tied to the program's."""

    def __init__(self, case: Case, program: Program, extend: Callable[[Model], object]) -> None:
        self._model = model = Model(case, program)
        extend(model)
        self._problem = cp.Problem(cp.Minimize(model._cost), model._constraints)
        if self._problem.variables():
            self.program = self._joined(program, self._compiled())
        else:
            self.program = replace(program, fixed_cost=program.fixed_cost + float(model._cost.value))

    def _joined(self, program: Program, data: dict) -> Program:
        """Add cvxpy's QP to the program. Its unknowns are `matrix·x + offset`: a stand-in, or else a new unknown."""
        names = cp.settings
        columns = data[names.PARAM_PROB].var_id_to_col
        size = len(data[names.Q])
        first = program.width
        is_added = np.ones(size, bool)
        matrix = sp.csr_array((size, first))
        offset = np.zeros(size)
        for stand_in, values in self._model._stand_ins:
            if stand_in.id in columns:
                span = slice(columns[stand_in.id], columns[stand_in.id] + stand_in.size)
                is_added[span] = False
                offset[span] = values.offset
                matrix = matrix + sp.eye_array(size, stand_in.size, k=-span.start, format="csr") @ values.matrix
        program = program.with_unknowns([flat_block((_TABLE, "own_mw"), int(is_added.sum()))])
        matrix = sp.hstack([matrix, sp.eye_array(size, format="csc")[:, is_added]], format="csr")
        program = program.with_output((_TABLE, "unknowns"), Affine(matrix, offset))
        for name, left, right in (("equal_mw", names.A, names.B), ("at_most_mw", names.F, names.G)):
            if len(data[right]):
                rows = Affine(sp.csr_array(data[left] @ matrix), data[left] @ offset - data[right])
                program = program.with_rows([flat_block((_TABLE, name), len(rows), name == "equal_mw")], [rows])
        hessian = sp.csr_array(data[names.P])
        slope = data[names.Q]
        constant = float(self._inverse[-1][names.OFFSET]) + offset @ (slope + hessian @ offset / 2)
        return replace(
            program,
            linear_cost=program.linear_cost + matrix.T @ (slope + hessian @ offset),
            quadratic_cost=sp.csr_array(program.quadratic_cost + matrix.T @ hessian @ matrix),
            fixed_cost=program.fixed_cost + constant,
        )

    def _compiled(self) -> dict:
        problem = self._problem
        if problem.is_mixed_integer():
            raise InputError(_INTEGERS)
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
        if data[cp.settings.PARAM_PROB].is_mixed_integer():  # as cvxpy compiles a FiniteSet
            raise InputError(_INTEGERS)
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
