"""Batched, differentiable kernels for Gaussian mixtures."""

from ._fit import MixtureFit, fit_mixture
from ._quantile import linear_quantile, mixture_cdf, mixture_quantile

__all__ = ["MixtureFit", "fit_mixture", "linear_quantile", "mixture_cdf", "mixture_quantile"]
