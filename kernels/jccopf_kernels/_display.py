"""How a fit is shown in a terminal and in a notebook. Its arrays would fill the screen."""

from __future__ import annotations

from html import escape
from typing import Any

import jax
import numpy as np

_MOST_LISTED = 6


def fit_text(fit: Any) -> str:
    return f"<{type(fit).__name__}: {', '.join(f'{name} {value}' for name, value in _facts(fit).items())}>"


def fit_html(fit: Any) -> str:
    rows = "".join(f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in _facts(fit).items())
    return f"<div><strong>{type(fit).__name__}</strong><table>{rows}</table></div>"


def _facts(fit: Any) -> dict[str, str]:
    """A fit is a pytree, so its fields may be tracers, or whatever a `jax.tree.map` has put there."""
    facts = {"means of shape": str(getattr(fit.means, "shape", "unknown"))}
    for name in ("components", "converged", "aic"):
        value = getattr(fit, name, None)
        is_numeric = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
        if is_numeric and not isinstance(value, jax.core.Tracer):
            listing = np.array2string(np.asarray(value), precision=1, threshold=_MOST_LISTED, edgeitems=2)
            facts[name] = " ".join(listing.split())
    return facts
