"""The branch and bound of the commitment, against SciPy's MILP solver on small covering problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from jccopf.backends import highs
from jccopf.clock import Clock
from jccopf.dispatch.commitment import lp
from jccopf.dispatch.commitment.tree import Goal, Integers, Tree, with_counts

UNITS, PERIODS = 9, 4


def searched(seed, work=np.inf, beats=np.inf):
    """The tree's answer and the least cost. Units of three sizes cover a load, each in two periods at most."""
    random = np.random.default_rng(seed)
    size = np.tile([50, 150, 350], 3) * random.uniform(0.95, 1.05, UNITS)
    period, unit = np.divmod(np.arange(UNITS * PERIODS), UNITS)
    cost = size[unit] * random.uniform(20, 30, len(unit))
    matrix = sp.csr_array(np.vstack([-np.kron(np.eye(PERIODS), size), np.tile(np.eye(UNITS), PERIODS)]))
    rhs = np.r_[-random.uniform(300, 700, PERIODS), np.full(UNITS, 2)]
    least = milp(
        cost,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(matrix, ub=rhs),
        options={"mip_rel_gap": 0},
    ).fun

    model = lp.new_model()
    bounds = np.repeat([[0.0], [1.0]], len(cost), axis=1)
    highs.add_columns(model, cost, *bounds)
    highs.add_rows(model, matrix, rhs, False)
    integers = with_counts(model, Integers(np.arange(len(cost), dtype=np.int32), bounds, size[unit], unit, period))
    tree = Tree(model, integers, Goal(beats * least, least_saving=0, enough=-np.inf), Clock())
    answer = tree.search(lp.solve(model, Clock()), work)
    if answer.x is not None:
        on = np.rint(answer.x[: len(cost)])
        assert (matrix @ on <= rhs + 1e-6).all() and cost @ on == pytest.approx(answer.cost)
    return answer, least


@pytest.mark.parametrize("seed", range(5))
def test_a_whole_search_finds_and_proves_the_optimum(seed):
    answer, least = searched(seed)
    assert answer.cost == pytest.approx(least) and answer.bound == pytest.approx(least)


@pytest.mark.parametrize("work", [0, 3e4, 3e5])
@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_is_cut_short_brackets_the_optimum(seed, work):
    answer, least = searched(seed, work)
    assert 0.7 * least < answer.bound <= least + 1e-6 and least - 1e-6 <= answer.cost
    assert answer.work < work + 2e4


def test_nothing_is_returned_that_does_not_beat_the_known_cost():
    answer, least = searched(0, beats=0.999)
    assert answer.x is None and 0.999 * least <= answer.bound <= least + 1e-6
