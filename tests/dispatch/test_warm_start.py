"""A guess may change how long a QP takes, and never its answer."""

import numpy as np
import pytest
import scipy.sparse as sp

from jccopf.backends import qp_backend
from jccopf.backends.piqp import WarmStart
from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import ScaledGuess, StandardForm
from jccopf.clock import Clock


@pytest.mark.parametrize("seed", range(6))
def test_the_scaled_qp_has_the_same_answer_whatever_the_guess(seed):
    rng, (rows, width, equalities) = np.random.default_rng(seed), (12, 20, 4)
    matrix, inside = sp.csr_array(rng.normal(size=(rows, width))), rng.normal(size=width)
    rhs = matrix @ inside + rng.random(rows) * (np.arange(rows) >= equalities)
    lower, upper = inside - rng.random(width), np.where(rng.random(width) < 0.5, inside + 1, np.inf)
    qp = StandardForm(
        sp.eye_array(width, format="csc"), 3 * rng.normal(size=width), matrix, rhs, equalities, lower, upper
    )
    warm = WarmStart(qp, ScaledGuess(3 * rng.normal(size=rows), 3 * rng.normal(size=width), 10.0 ** -(seed % 3)))
    expected = qp_backend("clarabel").solve(qp, Stopping(1e-9, 1e-9, Clock()))
    restored = warm.restored(qp_backend("piqp").solve(warm.problem, Stopping(1e-10, 1e-12, Clock())))
    assert restored.x == pytest.approx(expected.x, abs=1e-4)
    assert restored.multipliers == pytest.approx(expected.multipliers, abs=1e-3)
