"""A limit that must hold with a probability. Margins, the exact check, the replay and the report loop over these."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxtyping import Float

SIDES = ("up", "down")  # more output, flow along a line, or gas into a storage; and the opposite
SIGNS = {"up": 1.0, "down": -1.0}

# From the values of exposure·ξ (... x sums) in some periods, what they use of each limit's room (... x limits).
Use = Callable[[np.ndarray, int | slice], np.ndarray]
# From a period and its errors (samples x variables), how far each limit is exceeded (sides x samples x limits).
Step = Callable[[int, np.ndarray], np.ndarray]


class JointUse(NamedTuple):
    """What the errors ξ use of some limits that ride on several sums at once: `sums·ξ + ξᵀ·squares·ξ`."""

    among: np.ndarray  # the positions of those limits
    sums: Float[np.ndarray, "periods limits variables"]
    squares: Float[np.ndarray, "periods limits variables variables"]


@dataclass(frozen=True)
class ChanceConstraint:
    """exposure·ξ ≤ room, for each period and limit, on one side.

    Many limits may ride on a few sums of the errors, as all reserves do on their island's total. Then `exposure` has a
    row for each sum, and `use` leads from the sums to the limits. It must rise with each sum. The margin of a limit
    that rides on one sum is then the use of that sum's quantile. `need` stands in for `use` there, if what is set
    aside is not just what would be used.

    A limit that rides on several sums needs the quantile of its whole use, which `joint` describes.
    """

    kind: str
    side: str
    table: str
    ids: pd.Index
    exposure: Float[np.ndarray, "periods sums variables"]
    room: Float[np.ndarray, "periods limits"]
    use: Use | None = None
    need: Use | None = None
    limit: str = ""  # its name among a result's binding limits, which give its price
    owners: np.ndarray | None = None  # the element of each limit, where an element has several that share one risk
    joint: JointUse | None = None

    def used(self, period: int, errors: np.ndarray) -> np.ndarray:
        """The room that errors (samples x variables) take in one period, counted from 0 (samples x limits)."""
        sums = errors @ self.exposure[period].T
        return sums if self.use is None else self.use(sums, period)

    def margins(self, extreme: Callable[[np.ndarray, np.ndarray | None], np.ndarray]) -> np.ndarray:
        """The room that each limit needs if each sum goes to its own extreme.

        `extreme` says how far sums of the errors are taken to go, given the elements whose risks they take.
        """
        need = self.need or self.use
        if need is not None:
            return need(extreme(self.exposure, None), slice(None))
        limited = np.flatnonzero(~np.isposinf(self.room).all(axis=0))
        sums = self.exposure if len(limited) == len(self.ids) else self.exposure[:, limited]
        margins = np.zeros(self.room.shape)
        margins[:, limited] = extreme(sums, limited if self.owners is None else self.owners[limited])
        return margins


def is_risk_per_limit(risk: float | np.ndarray) -> bool:
    """Whether a risk is that of each limit as a whole.

    A joint guarantee allots an array instead: a risk to each sum, all of which it counts. No `JointUse` applies then.
    """
    return np.ndim(risk) == 0


def normalised(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums of the errors (... x variables) scaled to a length of 1, and their lengths. A sum of 0 stays 0."""
    length = np.linalg.norm(sums, axis=-1)
    return sums / np.where(length > 0, length, 1)[..., None], length


@dataclass(frozen=True)
class SampledLimit:
    """Limits that remember earlier periods, or are not linear in the errors, so that only whole paths can judge them.

    `follow(samples)` begins so many paths; its `Step` is then called for each period in turn. `limits` has each side's
    name among the binding limits.
    """

    kind: str
    table: str
    ids: pd.Index
    follow: Callable[[int], Step]
    limits: Mapping[str, str]
