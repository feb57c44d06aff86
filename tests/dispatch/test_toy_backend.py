"""A new solver is one class, and an entry in a dictionary."""

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
from judge import assert_holds, solve_ready
from small_cases import short

from jccopf import backends
from jccopf.backends.scaling import ScaledSolution


class DirectClarabel:
    """Clarabel through its own interface, with the bounds as rows."""

    name = "toy"

    def solve(self, problem, stopping):
        identity = sp.eye_array(len(problem.gradient))
        matrix = sp.vstack([problem.matrix, identity, -identity], format="csc")
        rhs = np.minimum(np.concatenate([problem.rhs, problem.upper, -problem.lower]), 1e20)
        cones = [clarabel.ZeroConeT(problem.equalities), clarabel.NonnegativeConeT(len(rhs) - problem.equalities)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        hessian = sp.triu(problem.hessian, format="csc")
        answer = clarabel.DefaultSolver(hessian, problem.gradient, matrix, rhs, cones, settings).solve()
        if answer.status != clarabel.SolverStatus.Solved:
            return ScaledSolution("infeasible")
        return ScaledSolution("solved", np.array(answer.x), np.array(answer.z)[: len(problem.rhs)])


def test_it_solves_a_case_under_its_own_name(monkeypatch):
    monkeypatch.setitem(backends.QP_BACKENDS, "toy", DirectClarabel())
    result, expected = solve_ready(short(3), solver="toy"), solve_ready(short(3))
    assert_holds(result)
    assert (result.summary["solver"], result.summary["notes"]) == ("toy", [])
    assert result.cost == pytest.approx(expected.cost, rel=1e-5)
    assert result.buses.price.tolist() == pytest.approx(expected.buses.price.tolist(), rel=1e-2)
