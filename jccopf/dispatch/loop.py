"""The one outer loop: solve, and let the innermost refinement that is not satisfied ask for another solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from jccopf.limits.refinement import Dispatch, Refinement, Request


def refine(request: Request, refinements: Sequence[Refinement], solve: Callable[[Request], Dispatch]) -> Dispatch:
    """The refinements are listed from the outermost to the innermost. When one moves, those inside it begin anew.

    The loop ends because each refinement bounds its own number of requests.
    """
    moved = -1
    while True:
        for refinement in refinements[moved + 1 :]:
            request = refinement.begin(request)
        dispatch = solve(request)
        for moved in reversed(range(len(refinements))):
            refinement = refinements[moved]
            verdict = refinement.update(dispatch) if dispatch.is_solved else refinement.retreat(dispatch)
            if isinstance(verdict, Request):
                request = verdict
                break
            dispatch = verdict
        else:
            return dispatch
