"""The optimal cost as a JAX function. A callback solves the dispatch, and the result's gradient is its derivative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jccopf.case.case import Case
from jccopf.chance.request import errors_of
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import InputError, NotSolvedError
from jccopf.files.text import StrPath
from jccopf.options import Options
from jccopf.pipeline import case_for, solve_with

Inputs = dict[str, Any]  # by the name of each one's derivative in a `Gradient`
_MIXTURE_PARTS = ("weights", "means", "covariances")


def cost_function(case: Case | StrPath, **options: Any) -> Callable[..., jax.Array]:
    """The optimal cost in $, as a function that `jax.grad`, `jax.jit` and `jax.vmap` work through.

    The function takes any of the keywords `epsilon`, `forecast` (periods x wind farms, in MW), `weights`, `means` and
    `covariances`. One that is left out keeps the value that `solve` would use with these `options`. The errors are
    learned once, here. Each call solves one dispatch, and raises `NotSolvedError` if there is none.

    >>> import jax, jccopf
    >>> case = jccopf.demo_case()
    >>> cost = jccopf.cost_function(case, mixture=case.mixture)
    >>> bool(jax.grad(lambda epsilon: cost(epsilon=epsilon))(0.05) < 0)
    True
    """
    checked = Options.given_to("solve", **options)
    case = case_for(case, checked)
    mixture = errors_of(case, checked).mixture
    if mixture is None:
        raise InputError(f"The uncertainty {checked.uncertainty!r} has no ε and no mixture to differentiate by.")
    case = case.replace(history=None, holdout=None, mixture=None)
    defaults: Inputs = {"epsilon": checked.epsilon, "forecast": WindFarms.of(case).forecast}
    defaults |= {part: getattr(mixture, part) for part in _MIXTURE_PARTS}

    def solved(inputs: Inputs) -> Any:
        values = defaults | {name: np.array(value, float) for name, value in inputs.items()}
        weights = values["weights"] / values["weights"].sum(axis=1, keepdims=True)
        covariances = (values["covariances"] + values["covariances"].mT) / 2
        errors = replace(mixture, weights=weights, means=values["means"], covariances=covariances)
        changed = {"epsilon": float(values["epsilon"]), "mixture": errors, "error_model": None}
        varied = _with_forecast(case, values["forecast"]) if "forecast" in inputs else case
        result = solve_with(varied, Options.given_to("solve", **options | changed), seeks_epsilon=False)
        if result.status != "solved":
            raise NotSolvedError(f"The cost has no value at these inputs. {result}")
        return result

    def cost_alone(inputs: Inputs) -> np.ndarray:
        return np.array(solved(inputs).cost)

    def cost_and_slopes(inputs: Inputs) -> tuple[np.ndarray, Inputs]:
        result = solved(inputs)
        slopes = {name: np.array(getattr(result.gradient, name)) for name in inputs}
        if "weights" in inputs:
            slopes["weights"] /= np.sum(inputs["weights"], axis=1, keepdims=True)
        return np.array(result.cost), slopes

    @jax.custom_jvp
    def differentiable(inputs: Inputs) -> jax.Array:
        return _on_host(cost_alone, inputs, _scalar_like(inputs))

    @differentiable.defjvp
    def _(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[jax.Array, jax.Array]:
        (inputs,) = primals
        (moves,) = tangents
        shapes = {name: jax.ShapeDtypeStruct(value.shape, value.dtype) for name, value in inputs.items()}
        value, slopes = _on_host(cost_and_slopes, inputs, (_scalar_like(inputs), shapes))
        return value, sum((jnp.sum(slopes[name] * moves[name]) for name in inputs), jnp.zeros_like(value))

    def cost(**inputs: Any) -> jax.Array:
        arrays = {name: jnp.asarray(value, float) for name, value in inputs.items()}
        for name, array in arrays.items():
            if name not in defaults:
                raise InputError(f"The cost has no input {name!r}. It takes {', '.join(defaults)}.")
            if array.shape != np.shape(defaults[name]):
                raise InputError(f"{name} has the shape {array.shape}; it must be {np.shape(defaults[name])}.")
        return differentiable(arrays)

    return cost


def _with_forecast(case: Case, forecast: np.ndarray) -> Case:
    columns = dict(zip(case.wind_farms.index, forecast.T, strict=True))
    return case.replace(profiles=case.profiles.iloc[: case.periods].assign(**columns))


def _scalar_like(inputs: Inputs) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(float, *inputs.values()))


def _on_host(function: Callable[[Inputs], Any], inputs: Inputs, shapes: Any) -> Any:
    """Call a NumPy function. Where the inputs are known it is called at once, so that its exceptions stay its own."""

    def typed(values: Inputs) -> Any:
        return jax.tree.map(lambda array, shape: array.astype(shape.dtype), function(values), shapes)

    if any(isinstance(value, jax.core.Tracer) for value in inputs.values()):
        return jax.pure_callback(typed, shapes, inputs, vmap_method="sequential")
    with jax.core.eval_context():
        answer = typed(inputs)
    return jax.tree.map(jnp.asarray, answer)
