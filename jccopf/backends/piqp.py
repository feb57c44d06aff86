"""PIQP, a proximal interior-point solver of QPs. It is the default, and is called directly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import piqp
import scipy.sparse as sp

from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import ScaledGuess, ScaledSolution, StandardForm
from jccopf.clock import Clock
from jccopf.program.sparse import Csr, row_lengths

# A warm start that needs more iterations than this was a poor one, and the QP is solved again from cold.
_MOST_WARM_ITERATIONS = 50
_MOST_WEIGHT = 1e6


@dataclass(frozen=True)
class Piqp:
    """It cannot be stopped by the clock, so its work is bounded by its iterations."""

    most_iterations: int = 120
    relative_tolerance: float = 0.0  # on the residuals and the gap, beside the absolute ones
    obeys_clock: bool = False  # allow only the iterations that a time limit leaves; this costs two factorisations
    name = "piqp"

    def solve(self, problem: StandardForm, stopping: Stopping) -> ScaledSolution:
        if problem.guess is not None:
            warm = WarmStart(problem, problem.guess)
            solution = self._run(warm.problem, stopping._replace(gap=stopping.gap * warm.cost_factor), is_warm=True)
            if solution.status == "solved":
                return warm.restored(solution)
        return self._run(problem, stopping, is_warm=False)

    def _run(self, problem: StandardForm, stopping: Stopping, is_warm: bool) -> ScaledSolution:
        split = problem.equalities
        matrices = (problem.hessian, problem.matrix[:split], problem.matrix[split:])
        if sp.issparse(problem.matrix):
            solver = piqp.SparseSolver()
            # Unless the Hessian is sorted, PIQP silently drops what follows an entry below the diagonal.
            hessian = matrices[0].sorted_indices()
            equal = matrices[1].tocsc()
            at_most = matrices[2].tocsc()
        else:
            solver = piqp.DenseSolver()
            hessian, equal, at_most = map(np.asfortranarray, matrices)
        settings = solver.settings
        settings.eps_abs = stopping.residual
        settings.eps_duality_gap_abs = stopping.gap
        settings.eps_rel = settings.eps_duality_gap_rel = self.relative_tolerance
        settings.max_iter = _MOST_WARM_ITERATIONS if is_warm else self.most_iterations
        if is_warm:
            settings.preconditioner_iter = 0  # equilibrating would undo the start
            settings.rho_init = 1e-8
        rhs = problem.rhs
        solver.setup(
            hessian, problem.gradient, equal, rhs[:split], at_most, None, rhs[split:], problem.lower, problem.upper
        )
        if self.obeys_clock and np.isfinite(stopping.clock.left):
            settings.max_iter = _iterations_in_time(solver, stopping.clock)
        status = solver.solve()
        if status != piqp.PIQP_SOLVED:
            return ScaledSolution("infeasible" if status == piqp.PIQP_PRIMAL_INFEASIBLE else "failed")
        result = solver.result
        return ScaledSolution("solved", np.array(result.x), np.concatenate([result.y, result.z_u]))


def _iterations_in_time(solver: piqp.SparseSolver | piqp.DenseSolver, clock: Clock) -> int:
    """Time the first iteration, which takes two factorisations, and estimate how many more fit into the time left."""
    most = solver.settings.max_iter
    solver.settings.max_iter = 1
    started = clock.elapsed
    solver.solve()
    return int(np.clip(2 * clock.left / max(clock.elapsed - started, 1e-9), 1, most))


class WarmStart:
    """PIQP takes no starting point. It finds one by least squares, as if every slack and multiplier were 1.

    So each inequality is scaled until its slack at x = 0 and its guessed multiplier are equal. That least-squares
    solve is then a Newton step from the guess, and about half of the iterations are saved. Only scales change: a
    wrong guess costs iterations, and never the answer.
    """

    # PIQP has one tolerance for both residuals, and the dual one matters less.
    cost_factor = 1e-2

    def __init__(self, problem: StandardForm, guess: ScaledGuess) -> None:
        matrix = problem.matrix
        split = problem.equalities
        self._rows, width = matrix.shape
        # A column's two bounds need weights of their own, so they become rows.
        has_lower = np.flatnonzero(np.isfinite(problem.lower))
        has_upper = np.flatnonzero(np.isfinite(problem.upper))
        bounded = np.concatenate([has_lower, has_upper])
        signs = np.repeat([-1.0, 1.0], [len(has_lower), len(has_upper)])
        rhs = np.concatenate([problem.rhs, -problem.lower[has_lower], problem.upper[has_upper]])
        multipliers = np.concatenate([guess.multipliers, guess.reduced_cost[has_lower], -guess.reduced_cost[has_upper]])

        imbalance = np.maximum(multipliers, 0) - np.maximum(rhs, 0)
        weight = np.exp(np.arcsinh(imbalance / (2 * np.sqrt(guess.complementarity))))
        weight = np.clip(weight, 1 / _MOST_WEIGHT, _MOST_WEIGHT) * np.sqrt(self.cost_factor)
        weight[:split] = 1
        stiffness = np.ones(width)
        np.maximum.at(stiffness, bounded, weight[self._rows :])
        self._weight = weight[: self._rows]
        self._scale = scale = 1 / stiffness
        # The equalities' multipliers start at 0, so their guess goes into the cost.
        self._shift = np.where(np.arange(self._rows) < split, guess.multipliers, 0)

        pointers = np.concatenate([matrix.indptr, matrix.nnz + 1 + np.arange(len(bounded))]).astype(np.int32)
        columns = np.concatenate([matrix.indices, bounded]).astype(np.int32)
        data = np.concatenate([matrix.data, signs]) * scale[columns] * np.repeat(weight, np.diff(pointers))
        hessian = problem.hessian.copy()
        hessian.data *= scale[hessian.indices] * np.repeat(self.cost_factor * scale, row_lengths(hessian))
        self.problem = StandardForm(
            hessian=hessian,
            gradient=self.cost_factor * scale * (problem.gradient + self._shift @ matrix),
            matrix=Csr((data, columns, pointers), shape=(len(rhs), width)),
            rhs=weight * rhs,
            equalities=split,
            lower=np.full(width, -np.inf),
            upper=np.full(width, np.inf),
        )

    def restored(self, solution: ScaledSolution) -> ScaledSolution:
        assert solution.x is not None and solution.multipliers is not None
        multipliers = self._shift + solution.multipliers[: self._rows] * self._weight / self.cost_factor
        return solution._replace(x=solution.x * self._scale, multipliers=multipliers)
