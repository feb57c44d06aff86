"""Run by test_devices.py in a process of its own, as the count of simulated devices is fixed at JAX's start."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jccopf_kernels import fit_mixture, mixture_quantile
from scipy.special import ndtr


def split(array, kind):
    return jax.device_put(array, NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), PartitionSpec("rows")))


def assert_split_evenly(array):
    assert [len(shard.data) for shard in array.addressable_shards] == [len(array) // 4] * 4


def quantiles(kind):
    means, stds = np.random.default_rng(0).uniform(0.5, 2, (2, 64, 3))
    on_devices = split(means, kind)

    def function(means):
        return mixture_quantile(0.9, np.ones(3), means, stds)

    if kind == AxisType.Explicit:
        with jax.set_mesh(on_devices.sharding.mesh):
            function = jax.jit(function).lower(on_devices).compile()
        assert "all-gather" not in function.as_text() and "all-reduce" not in function.as_text()
    x = function(on_devices)
    assert_split_evenly(x)
    np.testing.assert_allclose(ndtr((np.asarray(x)[:, None] - means) / stds).mean(1), 0.9, rtol=1e-5)


def fits():
    rng = np.random.default_rng(0)
    samples, weights = rng.normal(size=(8, 100, 2)), rng.uniform(size=(8, 100))
    means = fit_mixture(split(samples, AxisType.Explicit), 1, sample_weights=weights, covariance="diagonal").means
    assert_split_evenly(means)
    np.testing.assert_allclose(means, weights[:, None] @ samples / weights.sum(1)[:, None, None], atol=1e-6)


if __name__ == "__main__":
    quantiles(AxisType.Auto)
    quantiles(AxisType.Explicit)
    fits()
