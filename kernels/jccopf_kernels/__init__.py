"""Batched, differentiable kernels for Gaussian mixtures: quantiles, tails, conditioning, sampling and fits."""

from ._device import outermost_jit as outermost_jit  # for jccopf's own JAX code; the manual does not promise it
from ._dirichlet.fit import DirichletProcessFit, fit_dirichlet_process
from ._distribution import mixture_cdf, mixture_cvar, mixture_logcdf, mixture_logpdf, mixture_pdf, mixture_sf
from ._fit import MixtureFit, fit_mixture
from ._joint import condition_mixture, joint_logpdf
from ._linear import linear_mixture, linear_quantile
from ._objects import mixture_parameters
from ._probability import joint_probability
from ._quantile import mixture_isf, mixture_quantile
from ._sample import joint_sample, mixture_sample

__all__ = [
    "DirichletProcessFit",
    "MixtureFit",
    "condition_mixture",
    "fit_dirichlet_process",
    "fit_mixture",
    "joint_logpdf",
    "joint_probability",
    "joint_sample",
    "linear_mixture",
    "linear_quantile",
    "mixture_cdf",
    "mixture_cvar",
    "mixture_isf",
    "mixture_logcdf",
    "mixture_logpdf",
    "mixture_parameters",
    "mixture_pdf",
    "mixture_quantile",
    "mixture_sample",
    "mixture_sf",
]
