import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jccopf_kernels import _device, _em, _stream, fit_mixture, mixture_quantile

SHARDED = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from scipy.special import ndtr
from jccopf_kernels import mixture_quantile

rng = np.random.default_rng(0)
means, stds = rng.normal(size=(64, 3)), rng.uniform(0.5, 2, (64, 3))
assert jax.device_count() == 4
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    split = jax.device_put(means, NamedSharding(mesh, P("rows")))
    function = lambda means: mixture_quantile(0.9, np.ones(3), means, stds)
    if kind == AxisType.Explicit:
        with jax.set_mesh(mesh):
            function = jax.jit(function).lower(split).compile()
        assert "all-gather" not in function.as_text() and "all-reduce" not in function.as_text()
    x = function(split)
    assert [shard.data.shape for shard in x.addressable_shards] == [(16,)] * 4
    np.testing.assert_allclose(ndtr((np.asarray(x)[:, None] - means) / stds).mean(1), 0.9, rtol=1e-5)
"""


def rows(count=5000):
    rng = np.random.default_rng(0)
    return rng.uniform(size=count), *rng.uniform(size=(3, count, 8))


def samples():
    rng = np.random.default_rng(0)
    return rng.normal(size=(2, 500, 2)) + 6 * rng.integers(2, size=(2, 500, 1))


def test_each_device_searches_its_own_rows():
    devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | devices, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_plan_for_an_accelerator_gives_the_same_answers(monkeypatch):
    expected = mixture_quantile(*rows(1000)), [fit_mixture(one, 2).log_likelihood for one in samples()]
    for module in (_device, _em, _stream):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    np.testing.assert_allclose(mixture_quantile(*rows(1000)), expected[0], atol=1e-11)
    np.testing.assert_allclose(fit_mixture(samples(), 2).log_likelihood, expected[1], rtol=1e-9)


def test_the_gpu_agrees_with_the_cpu(x64):
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
    answers = []
    for device in (jax.devices("cpu")[0], jax.devices("gpu")[0]):
        x = mixture_quantile(*jax.device_put(rows(), device))
        assert x.devices() == {device}
        answers.append((x, fit_mixture(jax.device_put(samples(), device), 2).log_likelihood))
    for on_cpu, on_gpu in zip(*answers, strict=True):
        np.testing.assert_allclose(on_gpu, on_cpu, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(mixture_quantile(*rows()), answers[0][0], rtol=1e-9, atol=1e-10)
