"""The builder of a program that holds no reserves, such as a settled period or a commitment's look-ahead."""

from __future__ import annotations

from typing import Any

import numpy as np

from jccopf.elements.interfaces import Among
from jccopf.elements.linear import Linear, Role, Rule
from jccopf.program.builder import Builder


class BuilderWithoutReserves(Builder):
    """Sets every reserve to 0, and leaves out the rows of the margins."""

    def variable(self, name: str, *bounds: Any, **facts: Any) -> Linear:
        if name in self._kind.reserves or facts.get("role") is Role.RESERVE:
            return self.output(name, np.zeros(1), facts.get("among"))
        return super().variable(name, *bounds, **facts)

    def _add_rule(self, name: str, rule: Rule, among: Among, role: Role, is_lazy: bool = False) -> None:
        if not role.is_margin:
            super()._add_rule(name, rule, among, role, is_lazy)
