"""Batched, differentiable kernels for Gaussian mixtures."""

from ._quantile import linear_quantile, mixture_cdf, mixture_quantile

__all__ = ["linear_quantile", "mixture_cdf", "mixture_quantile"]
