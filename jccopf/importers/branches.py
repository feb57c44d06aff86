"""What the grids' formats share: a limit on a branch's angle is one on its flow."""

from __future__ import annotations

import numpy as np

from jccopf.case.grid import BASE_MVA
from jccopf.importers.draft import Draft, Element


def limit_angle(draft: Draft, name: str, line: Element, low_deg: float, high_deg: float) -> None:
    """Lower the line's limit, where the limits on the difference of its ends' angles allow less."""
    room = min(high_deg - line["shift_deg"], line["shift_deg"] - low_deg)
    if room <= 0:
        draft.notes.left_out("Angle limits that let power flow one way only", name)
    elif line["reactance"] and (allowed := BASE_MVA * np.radians(room) / abs(line["reactance"])) < line["limit_mw"]:
        line["limit_mw"] = allowed
        draft.notes.assumed("The tighter of a branch's angle limits is its limit on flow, both ways", name)
