"""A Gaussian mixture of the errors for each period, and its file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jccopf.display import html_summary
from jccopf.errors import Fault, InputError, raise_faults, suggest
from jccopf.files.atomic import require_writable_file
from jccopf.files.documents import read_json, write_json
from jccopf.files.text import StrPath, as_path, file_error

MOST_ENTRIES = 250_000_000  # of all covariances together
_PARTS = ("weights", "means", "covariances")
# What rounding in a file may do to the sum of the weights, and to a covariance, relative to its largest entry.
_WEIGHT_ROUNDING = 1.001e-3
_COVARIANCE_ROUNDING = 1e-6
_LARGEST = 1e30  # A larger number would overflow in the products that a dispatch forms.
_MOST_LAGS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """The errors (actual minus forecast) of each period. A period with fewer components is padded with weight 0.

    weights, means, covariances: periods x components, and then none, one and two axes of `variables`.
    autocorrelation: the first lags of the total error's normal scores. Without them, a path keeps one rank throughout.
    """

    variables: tuple[str, ...]
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    autocorrelation: tuple[float, ...] | None = None

    @classmethod
    def certain(cls, periods: int, variables: Sequence[str] = ()) -> Mixture:
        """No error at all."""
        size = len(variables)
        means = np.zeros((periods, 1, size))
        covariances = np.zeros((periods, 1, size, size))
        return cls(tuple(variables), np.ones((periods, 1)), means, covariances)

    def __repr__(self) -> str:
        return f"<Mixture of {', '.join(map(str, self.variables)) or 'nothing'} over {self.periods} periods>"

    def _repr_html_(self) -> str:
        weights, means, covariances = (np.asarray(getattr(self, part)) for part in _PARTS)
        mean = np.einsum("tk,tkd->d", weights, means) / self.periods
        variance = np.einsum("tk,tkd->d", weights, (means - mean) ** 2 + np.einsum("tkdd->tkd", covariances))
        moments = zip(self.variables, mean, np.sqrt(abs(variance) / self.periods), strict=True)
        rows = [(str(name), f"mean {centre:.4g}, standard deviation {spread:.4g}") for name, centre, spread in moments]
        return html_summary(f"Mixture of {weights.shape[1]} components over {self.periods} periods", rows)

    @property
    def periods(self) -> int:
        return len(self.weights)

    def select(self, periods: slice | np.ndarray) -> Mixture:
        """The mixture of some of the periods, counted from 0."""
        return replace(self, **{part: getattr(self, part)[periods] for part in _PARTS})

    def over(self, periods: int) -> Mixture:
        """A mixture of one period, repeated for so many. Any other mixture is returned as it is."""
        return self.select(np.zeros(periods, dtype=int)) if self.periods == 1 else self

    def named_after(self, farms: Sequence[str]) -> Mixture:
        """With the farms' ids, in order, if the variables have no names and are as many. Otherwise as it is."""
        return replace(self, variables=tuple(farms)) if self.variables == _column_names(len(farms)) else self

    def marginal(self, variables: Sequence[str]) -> Mixture:
        """The mixture of these variables, in this order."""
        for name in variables:
            if name not in self.variables:
                raise InputError(f"{name!r} is not a variable of the mixture.{suggest(name, self.variables)}")
        order = np.array([self.variables.index(name) for name in variables], dtype=int)
        covariances = self.covariances[:, :, order[:, None], order]
        return Mixture(tuple(variables), self.weights, self.means[:, :, order], covariances, self.autocorrelation)

    def write(self, path: StrPath) -> None:
        """Write a mixture file. Only another mixture file is ever replaced."""
        require_mixture_target(path)
        valid = checked_mixture(self)
        periods = [
            {part: getattr(valid, part)[period, used] for part in _PARTS}
            for period, used in enumerate(valid.weights > 0)
        ]
        ties = {} if valid.autocorrelation is None else {"autocorrelation": valid.autocorrelation}
        write_json({"variables": valid.variables, **ties, "periods": periods}, path, indent=None)


def require_mixture_target(path: StrPath) -> None:
    """Refuse to write a mixture over any other kind of file."""

    def is_mixture(existing: Path) -> bool:
        return {"variables", "periods"} <= read_json(existing).keys()

    require_writable_file(path, "mixture", is_mixture)


def _variable_causes(variables: Any) -> Iterator[str]:
    """What is wrong with a list of variables."""
    if not isinstance(variables, list | tuple) or not all(isinstance(name, str) and name for name in variables):
        yield 'variables must be a list of ids, each in quotes, such as ["wind1", "wind2"].'
    elif len(set(variables)) < len(variables):
        yield f"the variable {max(variables, key=variables.count)!r} is listed twice."


def _value_causes(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Iterator[str]:
    """What is wrong with the numbers, by period and component: at most 20 of each kind."""

    def each(wrong: np.ndarray, cause: str) -> Iterator[str]:
        for period, component in np.argwhere(wrong)[:20]:
            yield f"period {period + 1}, component {component + 1}: {cause}"

    finite = (abs(weights) < _LARGEST) & (abs(means) < _LARGEST).all(-1) & (abs(covariances) < _LARGEST).all((-2, -1))
    yield from each(~finite, "a value is missing, or is not a finite number.")
    yield from each(weights < 0, "the weight is negative.")
    total = np.where(finite, weights, 0).sum(-1)
    for period in np.flatnonzero(finite.all(-1) & (abs(total - 1) > _WEIGHT_ROUNDING))[:20]:
        yield f"period {period + 1}: the weights sum to {total[period]:.6g}, not 1."
    covariances = np.where(finite[..., None, None], covariances, 0)
    rounding = _COVARIANCE_ROUNDING * abs(covariances).max((-2, -1), initial=0)
    skewed = abs(covariances - covariances.mT).max((-2, -1), initial=0) > rounding
    yield from each(skewed, "the covariance is not symmetric.")
    indefinite = np.linalg.eigvalsh(covariances).min(-1, initial=0) < -rounding
    yield from each(indefinite & ~skewed, "the covariance is not positive semi-definite: some variance is negative.")


def _without_rounding(covariances: np.ndarray) -> np.ndarray:
    """The covariances made symmetric, and lifted so that no eigenvalue is negative."""
    covariances = (covariances + covariances.mT) / 2
    spectrum = np.linalg.eigvalsh(covariances)
    dip = -spectrum.min(-1, initial=0)
    lift = np.where(dip > 1e-12 * spectrum.max(-1, initial=0), dip, 0)
    return covariances + lift[..., None, None] * np.eye(covariances.shape[-1])


def is_autocorrelation(lags: np.ndarray) -> bool:
    """Whether some stationary series has these first lags, and is not determined by its past."""
    places = np.arange(len(lags) + 1)
    matrix = np.r_[1.0, lags][abs(places[:, None] - places)]
    return bool((abs(lags) < 1).all() and np.linalg.eigvalsh(matrix)[0] > 1e-10)


def _checked_lags(autocorrelation: Any, label: str) -> tuple[float, ...] | None:
    """The autocorrelation as a tuple, or None if there is none."""
    if autocorrelation is None:
        return None
    try:
        lags = np.array(autocorrelation, dtype=float)
    except (TypeError, ValueError, OverflowError):
        lags = np.array(np.nan)
    if lags.ndim != 1 or len(lags) > _MOST_LAGS:
        cause = f"autocorrelation must be a list of at most {_MOST_LAGS:,} numbers, such as [0.88, 0.76]."
        raise file_error(label, cause)
    if not is_autocorrelation(lags):
        raise file_error(
            label,
            "no series has this autocorrelation. It starts at lag 1, each lag lies strictly between -1 and 1, and "
            "their Toeplitz matrix must be positive definite.",
        )
    return tuple(lags.tolist()) or None


def checked_mixture(mixture: Mixture, label: str = "the mixture") -> Mixture:
    """A valid copy, in float64, with weights that sum to 1 and covariances that are symmetric."""
    variables = mixture.variables.tolist() if hasattr(mixture.variables, "tolist") else mixture.variables
    raise_faults((Fault(label, None, None, cause) for cause in _variable_causes(variables)), label)
    try:
        weights, means, covariances = (np.array(getattr(mixture, part), dtype=float) for part in _PARTS)
    except (TypeError, ValueError):
        raise file_error(label, "weights, means and covariances must be arrays of numbers.") from None
    size = len(variables)
    shapes = (means.shape, covariances.shape)
    if weights.ndim != 2 or not weights.size or shapes != ((*weights.shape, size), (*weights.shape, size, size)):
        raise file_error(
            label,
            f"weights, means and covariances have the shapes {weights.shape}, {shapes[0]} and {shapes[1]}. They must "
            f"be (periods, components), (periods, components, {size}) and (periods, components, {size}, {size}).",
        )
    raise_faults((Fault(label, None, None, cause) for cause in _value_causes(weights, means, covariances)), label)
    total = weights.sum(-1, keepdims=True)
    weights /= np.where(abs(total - 1) > 1e-12, total, 1)
    lags = _checked_lags(mixture.autocorrelation, label)
    return Mixture(tuple(variables), weights, means, _without_rounding(covariances), lags)


def _fields(data: Any, names: Sequence[str]) -> list[Any]:
    """The values of these keys of a JSON object, whatever their letter case."""
    if not isinstance(data, dict):
        raise ValueError(f"this must be an object with {', '.join(names)}.")
    by_name = {key.strip().lower(): value for key, value in data.items()}
    for name in names:
        if name not in by_name:
            near = [key for key in by_name if key not in names and suggest(key, [name])]
            raise ValueError(f"{name} is missing." + (f" Is {near[0]!r} meant for it?" if near else ""))
    return [by_name[name] for name in names]


def _period_arrays(period: Any, size: int) -> list[np.ndarray]:
    """The weights, means and covariances of one period of a file, for `size` variables."""
    arrays: list[np.ndarray] = []
    for depth, (part, listed) in enumerate(zip(_PARTS, _fields(period, _PARTS), strict=True)):
        try:
            array = np.array(listed, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"{part} must hold only numbers, in lists of equal length.") from None
        if not depth and (array.ndim != 1 or not array.size):
            raise ValueError("weights must be a list of numbers, one for each component.")
        shape = (len(arrays[0] if depth else array), *[size] * depth)
        if array.shape != shape and not (array.size == 0 == size):
            raise ValueError(
                f"{part} has the shape {array.shape}; for {shape[0]} weights and {size} variables it must be {shape}."
            )
        arrays.append(array.reshape(shape))
    return arrays


def read_mixture(path: StrPath) -> Mixture:
    """Read and check a mixture file.

    Weights sum to 1, within 0.001. Covariances are symmetric and positive semi-definite, within 1e-6 of their largest
    entry. Such rounding is mended. Periods may differ in their number of components.
    """
    file = as_path(path).name
    data = read_json(path)
    try:
        variables, periods = _fields(data, ("variables", "periods"))
    except ValueError as error:
        raise file_error(file, f"it is no mixture file: {error}") from None
    causes = list(_variable_causes(variables))
    by_period = []
    if not isinstance(periods, list) or not periods:
        causes.append("periods must be a list, with an object for each period.")
    for number, period in enumerate([] if causes else periods, start=1):
        try:
            by_period.append(_period_arrays(period, len(variables)))
        except ValueError as error:
            causes.append(f"period {number}: {error}")
    raise_faults((Fault(file, None, None, cause) for cause in causes), file)
    shape = (len(by_period), max(len(weights) for weights, *_ in by_period))
    size = len(variables)
    if shape[0] * shape[1] * max(size, 1) ** 2 > MOST_ENTRIES:
        raise file_error(
            file, f"its covariances would hold more than {MOST_ENTRIES:,} numbers, the most that are read."
        )
    padded = [np.zeros(shape + (size,) * depth) for depth in range(len(_PARTS))]
    for period, arrays in enumerate(by_period):
        for whole, array in zip(padded, arrays, strict=True):
            whole[period, : len(array)] = array
    lags = next((value for key, value in data.items() if key.strip().lower() == "autocorrelation"), None)
    return checked_mixture(Mixture(tuple(variables), padded[0], padded[1], padded[2], lags), file)


def _column_names(count: int) -> tuple[str, ...]:
    """What stands for the names of variables that have none."""
    return tuple(f"unnamed column {number} of {count}" for number in range(1, count + 1))


def _from_fit(fit: Any) -> Mixture:
    """The mixture of a fit by scikit-learn or the kernels, or of a NumPyro distribution, whose batch is the periods."""
    # The kernels import JAX, which takes a second that a mixture from a file can spare.
    from jccopf_kernels import MixtureFit, mixture_parameters

    try:
        weights, means, covariances = (np.asarray(array, dtype=float) for array in mixture_parameters(fit))
    except (TypeError, ValueError) as error:
        raise file_error("the mixture", f"it must be a Mixture, the path of its file, or a fit: {error}.") from None
    if isinstance(fit, MixtureFit) and np.size(fit.components) > 1:
        raise file_error(
            "the mixture",
            f"this MixtureFit holds {np.size(fit.components)} mixtures. If they are candidates, give its best(). If "
            "there is one for each period, give Mixture(variables, fit.weights, fit.means, fit.covariances).",
        )
    if weights.ndim == 1:
        weights = weights[None]
    if means.ndim == 2:
        means = means[None]
        covariances = covariances[None]
    if len(weights) == 1:
        weights = np.repeat(weights, len(means), axis=0)
    names = getattr(fit, "feature_names_in_", None)
    variables = _column_names(means.shape[-1] if means.ndim else 0) if names is None else tuple(map(str, names))
    return Mixture(variables, weights, means, covariances)


def as_mixture(source: Any) -> Mixture:
    """A checked mixture, from a `Mixture`, the path of its file, or a fit that `mixture_parameters` takes.

    A fit gives a mixture of one period. Its variables have names only if scikit-learn was fitted to a DataFrame.
    """
    if isinstance(source, str | bytes | os.PathLike):
        return read_mixture(os.fsdecode(source))
    return checked_mixture(source if isinstance(source, Mixture) else _from_fit(source))
