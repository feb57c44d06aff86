"""Error models, learned from a history. Each kind is the class of that name."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from jccopf.errors import require_choice

if TYPE_CHECKING:
    from jccopf.uncertainty.unconditional import Unconditional

_MODULES = {
    "conditional": "conditional",
    "unconditional": "unconditional",
    "trajectory": "trajectory",
    "gaussian": "unconditional",
}
KINDS = tuple(_MODULES)
DEFAULT_KIND = KINDS[0]


def kind_named(name: str) -> type[Unconditional]:
    """The class of a kind. It is imported only now, so that the names can be listed without JAX."""
    require_choice("kind", name, KINDS)
    kind: type[Unconditional] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name.title())
    return kind
