"""Compile the components once with cvxpy; then each window's program is one sparse product away."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.backends.coo_backend import CooCanonBackend, CooTensor
from cvxpy.lin_ops.lin_op import CONSTANT_ID

from jccopf.model.component import Component, Curve, Inputs, Window
from jccopf.model.program import Affine, Block, Key, Layout, Program
from jccopf.model.scales import typical_sizes, unit_of


class _Backend(CooCanonBackend):
    """cvxpy's own copies a parameter through a matrix whose memory is the square of the parameter's size."""

    def _to_coo_tensor(self, matrix: object, param_id: int | None = None) -> CooTensor:
        if isinstance(matrix, CooTensor) and param_id is not None:
            return matrix
        return super()._to_coo_tensor(matrix, param_id)


class _Stack:
    """Expressions laid end to end."""

    def __init__(self) -> None:
        self.expressions: list[cp.Expression] = []
        self.size = 0

    def add(self, expression: cp.Expression) -> slice:
        self.expressions.append(expression)
        self.size += expression.size
        return slice(self.size - expression.size, self.size)

    def blocks(self, part: Component, named: dict[str, cp.Expression], is_limit: bool = False) -> list[Block]:
        return [Block(part.table, name, part.ids, e.shape, self.add(e), is_limit) for name, e in named.items()]


class CompiledModel:
    def __init__(self, parts: list[Component], given: Inputs) -> None:
        self._readers, hours = given.readers, given.case.period_hours
        unknowns, rows, outputs, terms = _Stack(), _Stack(), _Stack(), _Stack()
        variables, rules, results, is_equality = [], [], [], []
        for part in parts:
            variables += unknowns.blocks(part, dict(part.variables))
            results += outputs.blocks(part, {**part.variables, **part.outputs})
            for named, is_limit in ((part.limits, True), (part.constraints, False)):
                rules += rows.blocks(part, {name: rule.expr for name, rule in named.items()}, is_limit)
                is_equality += [isinstance(rule, cp.constraints.Equality) for rule in named.values()]
        self._curves = {
            (part.table, name): (curve, {term: terms.add(getattr(curve, term)) for term in _terms_of(curve)})
            for part in parts
            for name, curve in part.curves.items()
        }
        squared = [(terms.add(part.quadratic_cost[0]), part.quadratic_cost[1]) for part in parts if part.quadratic_cost]
        cost = terms.add(
            hours * sum((cp.sum(p.cost_per_hour) for p in parts if p.cost_per_hour is not None), cp.Constant(0))
        )
        self._cost_span, self._sizes = cost, (rows.size, outputs.size, terms.size)

        rare, sizes = {(part.table, name) for part in parts for name in part.rare}, typical_sizes(given.case)
        self.layout = Layout(
            tuple(variables),
            tuple(rules),
            tuple(results),
            is_equality=_spread(rules, is_equality, bool),
            rare_columns=_spread(variables, (block.key in rare for block in variables), bool),
            rare_rows=_spread(rules, (block.key in rare for block in rules), bool),
            stocks=tuple((part.table, name) for part in parts for name in part.stocks),
            row_tolerance=_spread(rules, (_tolerance(block.name, given.case.periods) for block in rules), float),
            sizes=sizes,
            scale=_spread(variables, (sizes[unit_of(block.name)] for block in variables), float),
        )
        self._extract([*rows.expressions, *outputs.expressions, *terms.expressions], unknowns)
        self._squared = [(span, 2 * hours * sp.csr_array(weights)) for span, weights in squared]

    def _extract(self, expressions: list[cp.Expression], unknowns: _Stack) -> None:
        """Find the matrix's pattern, and each entry as a linear function of the parameters."""
        height, width = sum(self._sizes), unknowns.size
        parameters = {parameter.id: parameter.size for parameter, _ in self._readers} | {CONSTANT_ID: 1}
        columns = _starts({variable.id: variable.size for variable in unknowns.expressions})
        count = sum(parameters.values())
        backend = _Backend(columns, parameters, _starts(parameters), count, width)
        tensor = backend.build_matrix([expression.canonical_form[0] for expression in expressions]).tocoo()
        nonzero = tensor.data != 0
        column, row = np.divmod(tensor.row[nonzero].astype(np.int64), height)
        value, parameter, is_offset = tensor.data[nonzero], tensor.col[nonzero], column == width
        self._offsets = sp.csr_array((value[is_offset], (row[is_offset], parameter[is_offset])), shape=(height, count))
        places, entry = np.unique((row * width + column)[~is_offset], return_inverse=True)
        self._entries = sp.csr_array((value[~is_offset], (entry, parameter[~is_offset])), shape=(len(places), count))
        self._columns = (places % max(width, 1)).astype(np.int32)
        self._pointers = np.searchsorted(places, np.arange(height + 1) * width).astype(np.int32)

    def program(self, window: Window) -> Program:
        numbers = [np.broadcast_to(read(window), parameter.shape).ravel("F") for parameter, read in self._readers]
        parameters = np.concatenate([*numbers, [1.0]])
        width = len(self.layout.scale)
        matrix = sp.csr_array((self._entries @ parameters, self._columns, self._pointers), (sum(self._sizes), width))
        whole, ends = Affine(matrix, self._offsets @ parameters), np.cumsum(self._sizes)
        rows, outputs, terms = (whole.part(slice(end - size, end)) for end, size in zip(ends, self._sizes, strict=True))

        cost = terms.part(self._cost_span)
        linear, fixed, hessian = cost.matrix.toarray()[0], float(cost.offset[0]), sp.csr_array((width, width))
        for span, weights in self._squared:
            term = terms.part(span)
            hessian = hessian + term.matrix.T @ weights @ term.matrix
            linear += term.matrix.T @ (weights @ term.offset)
            fixed += term.offset @ weights @ term.offset / 2
        curves: dict[Key, Curve] = {
            key: replace(curve, **{term: terms.part(span) for term, span in spans.items()})  # type: ignore[arg-type]
            for key, (curve, spans) in self._curves.items()
        }
        return Program(window, self.layout, rows, curves, outputs, linear, sp.csr_array(hessian), fixed)


def _tolerance(name: str, periods: int) -> float:
    # The error in a storage's level adds up over the periods. Rows with no unit are about shares.
    return {"": 1e-7, "t": 3e-4 / periods}.get(unit_of(name), 1e-4)


def _terms_of(curve: Curve) -> list[str]:
    return [field.name for field in fields(curve) if field.name != "coefficient"]


def _starts(sizes: dict[int, int]) -> dict[int, int]:
    return dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))


def _spread(blocks: list[Block], per_block: Iterable[float], dtype: type) -> np.ndarray:
    return np.repeat(np.array(list(per_block), dtype=dtype), [block.span.stop - block.span.start for block in blocks])
