"""`joint_probability` against closed forms, quadrature and sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jccopf_kernels import _polytope, _probability, joint_probability, linear_mixture, linear_quantile, mixture_cdf
from scipy.special import ndtr, ndtri
from scipy.stats import norm, qmc

NODES, SHARES = np.polynomial.hermite_e.hermegauss(120)


def mixture(components=5, variables=6, rank=6, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(components, variables, rank))
    return rng.uniform(0.2, 1, components), rng.normal(size=(components, variables)), roots


def one_factor(loadings, limits, xp=np, cdf=ndtr):
    """Limits on x_i = loading_i·z + √(1 − loading_i²)·z_i are independent once z is given."""
    scores = (limits[..., None] - loadings[:, None] * NODES) / xp.sqrt(1 - loadings[:, None] ** 2)
    return cdf(scores).prod(-2) @ SHARES / SHARES.sum()


def factor_rows(loadings, xp=np):
    return xp.concatenate([loadings[:, None], xp.diag(xp.sqrt(1 - loadings**2))], 1)


def standard(size):
    return np.ones(1), np.zeros((1, size)), np.eye(size)[None]


@pytest.mark.parametrize(("xp", "rank"), [(np, 6), (np, 3), (np, 1), (jnp, 4)])
def test_more_limits_than_variables_agree_with_sampling(xp, rank):
    weights, means, roots = mixture(rank=rank)
    rng, parts = np.random.default_rng(1), (weights, means, roots @ roots.mT)
    b = rng.normal(size=(12, 6))
    levels = np.concatenate([rng.uniform(0.97, 0.999, (3, 12)), rng.uniform(0.8, 0.99, (3, 12))])
    levels[3:, 0] = 0.3, 0.4, 0.5
    limits = linear_quantile(levels, b, *parts)
    assert (means @ b.T > limits[3:, None]).any((1, 2)).all()
    noise = ndtri(qmc.Sobol(rank, seed=0).random_base2(18)).T
    held = [
        (b @ root @ noise <= (limits - b @ mean)[..., None]).all(1) for mean, root in zip(means, roots, strict=True)
    ]
    found = joint_probability(xp.asarray(b), limits, *parts)
    assert found.dtype == (np.float64 if xp is np else np.float32)
    np.testing.assert_allclose(found, weights @ np.mean(held, -1) / weights.sum(), atol=1e-3)


@pytest.mark.parametrize(("count", "tolerance"), [(2, 2e-5), (3, 3e-4), (6, 1e-3), (30, 4e-3), (70, 6e-3)])
def test_correlated_limits_agree_with_quadrature(count, tolerance):
    rng = np.random.default_rng(count)
    loadings, limits = rng.uniform(-0.8, 0.8, count), ndtri(1 - rng.uniform(0, 0.9, (4, count)) / count)
    limits[2:, 0] = -0.4, 0
    found = joint_probability(factor_rows(loadings), limits, *standard(count + 1))
    np.testing.assert_allclose(found, one_factor(loadings, limits), atol=tolerance)


@pytest.mark.slow
def test_more_directions_give_more_digits():
    loadings, limits = np.linspace(-0.7, 0.8, 6), np.random.default_rng(0).uniform(0.2, 2, (16, 6))
    errors = [
        joint_probability(factor_rows(loadings), limits, *standard(7), directions=count) - one_factor(loadings, limits)
        for count in (4096, 1 << 18)
    ]
    assert np.linalg.norm(errors[1]) < np.linalg.norm(errors[0]) / 5


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-12, 12), st.sampled_from([1e-8, 1, 1e8]))
def test_one_limit_and_its_looser_copies_give_the_cdf(seed, limit, unit):
    weights, means, roots = mixture(rank=2, seed=seed)
    parts, b = (weights, means * unit, roots @ roots.mT * unit**2), np.random.default_rng(seed).normal(size=6)
    right = mixture_cdf(limit * unit, *linear_mixture(b, *parts))
    assert joint_probability([b], [limit * unit], *parts) == pytest.approx(right, abs=2e-5)
    copies = joint_probability([b, 3 * b, b, 0 * b], unit * np.array([limit, 3 * limit, limit + 1, 0]), *parts)
    assert copies == pytest.approx(right, abs=2e-4)


@pytest.mark.parametrize("xp", [np, jnp])
def test_infinite_limits_point_masses_and_empty_sets(xp):
    weights, means, covariances = [3, 1, 0], [[0, 0], [1, 2], [9, 9]], np.array([1, 0, 1])[:, None, None] * np.eye(2)
    inf, b = np.inf, xp.asarray([[1.0, 0], [0, 1], [-1, 0]])
    limits = [[inf, inf, inf], [1, -inf, inf], [1, 2, inf], [1, 1.99, inf], [1, inf, -2], [2, inf, -0.5]]
    box = 0.75 * ndtr(1) * ndtr([2, 1.99])
    found = joint_probability(b, limits, weights, means, covariances)
    np.testing.assert_allclose(found[2:], [box[0] + 0.25, box[1], 0, 0.75 * (ndtr(2) - ndtr(0.5)) + 0.25], atol=1e-5)
    assert found[:2].tolist() == [1, 0]
    assert joint_probability(b[:0], [], weights, means, covariances) == 1
    assert joint_probability(b, np.ones((0, 3)), weights, means, covariances).shape == (0,)
    assert joint_probability(b[:, :0], [[0, 1, 2], [0, -1, 2]], *standard(0)).tolist() == [1, 0]


def test_thousands_of_far_limits_change_nothing_and_batches_compile_nothing(compilations):
    weights, means, roots = mixture()
    b, parts = np.random.default_rng(0).normal(size=(3000, 6)), (weights, means, roots @ roots.mT)
    limits = np.where(np.arange(3000) % 300, 500.0, 12.0)
    few = joint_probability(b[::300], 12, *parts)
    compilations.clear()
    assert joint_probability(b, np.tile(limits, (7, 2, 1)), *parts) == pytest.approx(np.full((7, 2), few), abs=1e-12)
    assert not compilations and 0.1 < few < 0.9


@pytest.mark.parametrize("nearest", [0.8, 0.0, -0.03, -0.7])
@pytest.mark.slow
def test_derivatives_agree_with_those_of_quadrature(nearest, x64):
    loadings, limits = jnp.array([0.6, -0.3, 0.8, 0.1]), jnp.array([nearest, 1.2, abs(nearest), 2.0])

    def ours(loadings, limits):
        return joint_probability(factor_rows(loadings, jnp), limits, *standard(5))

    right = jax.grad(one_factor, (0, 1))(loadings, limits, jnp, jax.scipy.special.ndtr)
    np.testing.assert_allclose(jax.grad(ours, (0, 1))(loadings, limits), right, atol=1.5e-3)


@pytest.mark.slow
def test_derivatives_are_those_of_the_answer_under_jit_and_vmap(x64):
    weights, means, roots = mixture(rank=4)
    rng, parts = np.random.default_rng(2), (weights, means, roots @ roots.mT * (np.arange(5) > 0)[:, None, None])
    b, limits = rng.normal(size=(2, 12, 6)), rng.uniform(10, 15, (2, 12))
    b[:, 1], limits[:, 0] = 0, np.inf
    slopes = jax.jit(jax.vmap(jax.grad(lambda *given: joint_probability(*given, *parts), (0, 1))))(b, limits)
    moves = [1e-6 * rng.normal(size=a.shape) for a in (b, limits)]
    ahead, behind = (joint_probability(b + sign * moves[0], limits + sign * moves[1], *parts) for sign in (1, -1))
    change = np.sum(slopes[0] * moves[0], (1, 2)) + np.sum(slopes[1] * moves[1], 1)
    np.testing.assert_allclose(change, (ahead - behind) / 2, rtol=1e-3)


def test_limits_that_coincide_on_the_mean_share_one_slope():
    slopes = jax.grad(lambda limits: joint_probability([[1, 0], [1, 0], [0, 1]], limits, *standard(2)))(jnp.zeros(3))
    np.testing.assert_allclose([slopes[:2].sum(), slopes[2]], norm.pdf(0) / 2, atol=1e-4)


def test_an_invalid_row_is_nan_alone():
    limits, weights = jnp.array([[1.0], [np.nan], [1], [1], [1]]), np.array([[1], [1], [-1], [1], [1]])
    means, variances = np.array([0, 0, 0, np.nan, 0]), np.array([1, 1, 1, 1, -1])
    found = joint_probability([[1]], limits, weights, means[:, None, None], variances[:, None, None, None])
    np.testing.assert_allclose(found, [ndtr(1), *[np.nan] * 4], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": [1, np.nan]}, r"limits\[1\] is nan"),
        ({"limits": [1, 2, 3]}, r"limits \(3,\) must fit"),
        ({"limits": np.ones((3, 2)), "b": np.ones((4, 2, 2))}, "must fit"),
        ({"b": [1, 1]}, r"\(..., n, D\)"),
        ({"covariances": [[[1, 2], [2, 1]]]}, "semi-definite"),
        ({"directions": 5000}, "power of two"),
    ],
)
def test_invalid_input_is_named(change, message):
    valid = {"b": np.eye(2), "limits": [1, 1], "weights": [1], "means": [[0, 0]], "covariances": [np.eye(2)]}
    with pytest.raises(ValueError, match=message):
        joint_probability(**valid | change)


def test_the_plan_for_an_accelerator_gives_the_same_answers(monkeypatch):
    given = np.random.default_rng(0).normal(size=(5, 2)), np.linspace(0, 2, 15).reshape(3, 5), *standard(2)
    expected = joint_probability(*given)
    for module in (_polytope, _probability):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    np.testing.assert_allclose(joint_probability(*given), expected, atol=1e-12)


@pytest.mark.parametrize("cpu", [True, False], ids=["CPU", "accelerator"])
def test_the_work_space_of_a_gradient_does_not_grow_with_the_directions(cpu, monkeypatch):
    monkeypatch.setattr(_polytope, "on_cpu", lambda: cpu)

    def work_space(lines):
        slopes = jax.grad(lambda *arguments: _polytope.chances(*arguments).sum(), (0, 1))
        shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((300, 5, 4), (300, 5), (4, lines))]
        return jax.jit(slopes).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert work_space(1 << 20) <= 1.05 * work_space(1 << 13) < 100 * 2**20
