"""Optimal participation: the dispatch chooses each unit's share of the errors.

With the shares as unknowns the problem is not convex, so it needs a good start. The optimum at the case's own shares is
that start, and is also what the free shares must beat. Under proportional curtailment there is a step between the two:
the best shares if spill shrank no error. Without it, a swing may be spilled away first, and then no share is better
than another.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from enum import Enum, auto

from jccopf.case.case import evolve
from jccopf.chance.margins import Margins
from jccopf.elements.wind_farms import WindFarms
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, Verdict

_log = logging.getLogger(__name__)


class _Stage(Enum):
    STATED_SHARES = auto()
    WHOLE_ERRORS = auto()
    FREE_SHARES = auto()


class FreeShares(Refinement):
    def __init__(self, context: Context) -> None:
        self._exposure = context.exposure
        self._have_won = False  # once free shares have beaten the stated ones, later requests go straight to them

    @classmethod
    def of(cls, request: Request, context: Context) -> FreeShares | None:
        return cls(context) if context.options.chooses_shares and len(context.exposure.uncertain_islands) else None

    def begin(self, request: Request) -> Request:
        self._request = request
        self._at_stated_shares: Dispatch | None = None
        self._margins = Margins(request.case, request.extremes, self._exposure)
        if self._have_won or len(self._margins.unanswered_periods):
            return self._free(request)
        self._stage = _Stage.STATED_SHARES
        return replace(request, has_fallback=True)

    def update(self, solved: Dispatch) -> Verdict:
        assert solved.point is not None
        if self._stage is _Stage.STATED_SHARES:
            _log.info("Choosing the shares")
            self._at_stated_shares = solved
            request = replace(self._request, start=solved.point, has_fallback=True)
            # Margins on pressures follow the shares step by step, and so need no such start.
            if not self._margins.curtails or solved.request.pressures is not None:
                return self._free(request)
            self._stage = _Stage.WHOLE_ERRORS
            return replace(request, case=evolve(request.case, curtailment="fixed"), chooses_shares=True)
        if self._stage is _Stage.WHOLE_ERRORS:
            passed = WindFarms.of(self._request.case).passed(solved.schedule[WindFarms.table]["spill_mw"])
            start = replace(solved.point, values=solved.point.values | {(WindFarms.table, "passed"): passed})
            return self._free(replace(self._request, start=start, has_fallback=True))
        if self._at_stated_shares is not None and self._at_stated_shares.objective < solved.objective:
            return self._at_stated_shares
        self._have_won = True
        return solved

    def retreat(self, failed: Dispatch) -> Verdict:
        stated = self._at_stated_shares
        if self._stage is _Stage.STATED_SHARES:
            return failed if failed.status == "time_limit" else self._free(self._request)
        if stated is None:
            return failed
        if self._stage is _Stage.WHOLE_ERRORS:
            return self._free(replace(self._request, start=stated.point, has_fallback=True))
        return stated.noting(f"The search for better shares ended as {failed.status}; these are the given ones.")

    def _free(self, request: Request) -> Request:
        self._stage = _Stage.FREE_SHARES
        return replace(request, chooses_shares=True)
