import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from jccopf.program import sparse


def drawn(rng, rows, width):
    """A matrix with empty rows and repeated entries, and its dense twin."""
    count = rng.integers(0, 2 * rows * width + 1) // 2
    places = rng.integers(max(rows, 1), size=count), rng.integers(max(width, 1), size=count)
    values = rng.normal(size=count)
    dense = np.zeros((rows, width))
    np.add.at(dense, places, values)
    return sparse.from_entries(values, *places, (rows, width)), dense


@pytest.mark.parametrize("base", [sparse.Csr, sp.csr_array])
@pytest.mark.parametrize("seed", range(12))
def test_every_operation_agrees_with_dense_arithmetic(seed, base, monkeypatch):
    monkeypatch.setattr(sparse, "Csr", base)
    rng = np.random.default_rng(seed)
    rows, width = rng.integers(0, 7, 2)
    first, a = drawn(rng, rows, width)
    second, b = drawn(rng, rows, width)
    third, c = drawn(rng, width, 3)
    x, y = rng.normal(size=2 * width)[::2], rng.normal(size=rows)
    order = rng.permutation(rows) - 1
    pairs = [
        (first @ x, a @ x),
        (first @ (x > 0), a @ (x > 0)),
        (y @ first, y @ a),
        (first @ c, a @ c),
        (first @ third, a @ c),
        (sp.csr_array(a) @ third, a @ c),
        (first @ sp.csc_array(c), a @ c),
        (first + second, a + b),
        (first - second, a - b),
        (first[order], a[order]),
        (first[y > 0], a[y > 0]),
        (first[1:], a[1:]),
        (first[:, 1:], a[:, 1:]),
        (first.tocsc(), a),
        (first.T, a.T),
        (sparse.transposed(first), a.T),
        (sparse.stacked([first, second], width), np.vstack([a, b])),
        (sparse.columns_of(first, x > 0), a[:, x > 0]),
        (pickle.loads(pickle.dumps(first)), a),
    ]
    for ours, expected in pairs:
        if sp.issparse(ours):
            ours.check_format()
            ours = ours.toarray()
        np.testing.assert_allclose(ours, expected, atol=1e-12, strict=True)


def test_a_wrong_shape_is_refused_before_any_compiled_loop_sees_it():
    matrix = sparse.zeros(2, 3)
    for wrong in (lambda: matrix @ np.ones(2), lambda: np.ones(3) @ matrix, lambda: matrix @ matrix):
        with pytest.raises(ValueError, match="mismatch"):
            wrong()
    with pytest.raises(IndexError):
        matrix[np.array([2])]
