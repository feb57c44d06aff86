import jax
import jax.numpy as jnp
import jccopf_kernels as kernels
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

MIXTURE = np.array([2, 1, 0, 1]), np.array([-1, 2, 50, 0.5]), np.array([1, 0.3, 0, 2])


def exact(x, term):
    return mp.fsum(int(w) * term(mp.mpf(x), float(m), float(s)) for w, m, s in zip(*MIXTURE, strict=True) if w) / 4


@pytest.mark.parametrize("x", [-500, -42, -20, -1, 0.4, 2, 25, 60, 500])
def test_density_and_tails_match_mpmath(x):
    with mp.workdps(60):
        cdf, pdf = exact(x, mp.ncdf), exact(x, mp.npdf)
        sf = exact(x, lambda x, m, s: mp.ncdf(-x, -m, s))
        logcdf = mp.log(cdf) if x < 0 else mp.log1p(-sf)
        expected = {"cdf": cdf, "sf": sf, "pdf": pdf, "logcdf": logcdf, "logpdf": mp.log(pdf)}
    for name, value in expected.items():
        assert getattr(kernels, f"mixture_{name}")(x, *MIXTURE) == pytest.approx(float(value), rel=1e-12, abs=0), name


def test_point_masses_and_infinite_points():
    x, mixture = [-np.inf, 0, 1, 2, np.inf], ([1, 1], [1, 1], [0, 1])
    below = 0.5 * stats.norm.cdf(-1)
    cdf = np.array([0, below, 0.75, 1 - below, 1])
    np.testing.assert_allclose(kernels.mixture_cdf(x, *mixture), cdf)
    np.testing.assert_allclose(kernels.mixture_sf(x, *mixture), 1 - cdf)
    np.testing.assert_allclose(np.exp(kernels.mixture_logcdf(x, *mixture)), cdf)
    pdf = [0, 0.5 * stats.norm.pdf(1), np.inf, 0.5 * stats.norm.pdf(1), 0]
    np.testing.assert_allclose(kernels.mixture_pdf(x, *mixture), pdf)
    np.testing.assert_allclose(np.exp(kernels.mixture_logpdf(x, *mixture)), pdf)


@pytest.mark.parametrize("level", [0, 0.1, 0.5, 0.95, 0.9999])
def test_cvar_matches_quadrature(level):
    weights, means, stds = (a[MIXTURE[0] > 0] for a in MIXTURE)
    start = max(kernels.mixture_quantile(level, *MIXTURE), -40)
    moment = integrate.quad(lambda x: x * weights @ stats.norm.pdf(x, means, stds) / 4, start, 40, epsabs=1e-13)[0]
    assert kernels.mixture_cvar(level, *MIXTURE) == pytest.approx(moment / (1 - level), rel=1e-8)


def test_cvar_splits_a_point_mass():
    np.testing.assert_allclose(kernels.mixture_cvar([0, 0.5, 0.8, 1], [3, 1], [0, 8], 0), [2, 4, 8, 8])
    assert kernels.mixture_cvar(1, *MIXTURE) == np.inf


def test_invalid_input_raises_or_gives_nan_in_its_row():
    with pytest.raises(ValueError, match=r"x\[1\] is nan"):
        kernels.mixture_cdf([0, np.nan], 1, 0, 1)
    with pytest.raises(ValueError, match="stds must"):
        kernels.mixture_cdf(0, 1, 0, -1)
    answers = kernels.mixture_cdf(0, 1, 0, jnp.array([[1], [-1]], jnp.bfloat16))
    assert answers.dtype == jnp.bfloat16
    np.testing.assert_equal(np.asarray(answers, float), [0.5, np.nan])


@pytest.mark.parametrize("key", [lambda: 3, lambda: jax.random.key(3)])
def test_samples_follow_the_mixture(key):
    weights, means, stds = MIXTURE
    draws = kernels.mixture_sample(key(), weights, np.stack([means, means + 10]), stds, 20_000)
    assert draws.shape == (20_000, 2) and isinstance(draws, jax.Array) == isinstance(key(), jax.Array)
    for column in (np.asarray(draws) - [0, 10]).T:
        assert stats.kstest(column, lambda x: kernels.mixture_cdf(x, *MIXTURE)).pvalue > 0.01
