"""Judges that simulate a dispatch more finely than its own model does. `evaluate` and the report loop over them.

A judge is a module with a function `judge(case, schedule, errors)`, which gives a `Judgement` and changes nothing. Its
name in `JUDGES` is that of the option which makes a dispatch hold in the same physics.
"""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from jccopf.errors import require_choice
from jccopf.files.text_tables import labelled_lines

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from jccopf.case.case import Case
    from jccopf.chance.exposure import Exposure
    from jccopf.elements.element import Schedule


class Judge(NamedTuple):
    module: str  # it is imported only when it is asked for
    about: str  # for the flag's help


JUDGES: dict[str, Judge] = {
    "ac": Judge("jccopf.result.ac_judge", "the losses, loadings, voltages and reactive outputs of the AC power flow"),
    "fine_gas": Judge("jccopf.result.fine_gas", "the pressures within each period, by a finer simulation"),
}


class SampledErrors(NamedTuple):
    """Errors to judge a dispatch under. Each period's stand alone: they are not paths."""

    exposure: Exposure
    by_period: Iterable[np.ndarray]  # samples x variables; it can be gone through once


@dataclass(frozen=True, repr=False)
class Judgement:
    """What a finer simulation shows of a dispatch. Each of its `tables` is an attribute too.

    figures: its totals and worst cases, by names that end in their unit.
    findings: the same for a reader, as pairs of a label and a text.
    tables: the simulated values, with a row for each period and id.
    violations: a row for each limit that is exceeded, with its table, id, limit, period and amount.
    """

    title: str
    figures: dict[str, Any]
    findings: list[tuple[str, str]]
    violations: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __getattr__(self, table: str) -> pd.DataFrame:
        try:
            return vars(self)["tables"][table]
        except KeyError:
            raise AttributeError(f"A Judgement has no attribute {table!r}") from None

    def __repr__(self) -> str:
        return labelled_lines(f"{self.title}:", self.findings)


def chosen_judges(flags: Mapping[str, bool]) -> list[str]:
    """The names that are set among keywords such as `ac=True`."""
    for name in flags:
        require_choice("A further keyword", name, tuple(JUDGES))
    return [name for name in JUDGES if flags.get(name)]


def judgement(name: str, case: Case, schedule: Schedule, errors: SampledErrors | None = None) -> Judgement:
    return importlib.import_module(JUDGES[name].module).judge(case, schedule, errors)
