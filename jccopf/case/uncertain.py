"""Whether a case can carry the errors of a mixture or a history."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jccopf.case.history import UNNAMED, History
from jccopf.elements import ELEMENTS, elements_of, uncertain_tables
from jccopf.elements.grid import grid_of, summed_by
from jccopf.elements.link_routes import route_errors
from jccopf.elements.loads import GasLoads, Loads
from jccopf.errors import Fault, suggest
from jccopf.files.names import respell
from jccopf.mixture import Mixture

if TYPE_CHECKING:
    from jccopf.case.case import Case

Errors = TypeVar("Errors", History, Mixture)


def uncertain_ids(case: Case) -> list[str]:
    """The ids and the areas that may be variables of a mixture."""
    return [name for table in uncertain_tables() for name in ELEMENTS[table].of(case).variable_names()]


def respelt(errors: Errors, farms: Sequence[str], ids: Collection[str]) -> Errors:
    """The errors, with their variables spelt as the ids are. One unnamed variable is that of the only farm."""
    if isinstance(errors, Mixture):
        errors = errors.named_after(farms)
    variables = tuple(respell(errors.variables, ids))
    if variables == (UNNAMED,) and len(farms) == 1 and UNNAMED not in ids:
        variables = tuple(farms)
    if variables == errors.variables or len(set(variables)) < len(variables):
        return errors
    return dataclasses.replace(errors, variables=variables)


def named_as_in(case: Case, errors: Errors) -> Errors:
    """The history or mixture, with the case's spelling of variables that differ only in letter case."""
    if isinstance(errors, Mixture):
        errors = errors.over(case.periods)
    return respelt(errors, case.wind_farms.index.tolist(), uncertain_ids(case))


def variable_faults(
    farms: Sequence[str], ids: Collection[str], variables: Sequence[str], source: str
) -> Iterator[Fault]:
    """Variables that are no element of the case, and farms that are no variable."""
    id_set = set(ids)
    variable_set = set(variables)
    lacking = [name for name in farms if name not in variable_set]
    for name in variables:
        if name not in id_set:
            hint = suggest(name, lacking or ids)
            cause = f"{name!r} is no wind farm, load, line or gas load of the case, nor an area.{hint}"
            yield Fault(source, None, None, cause)
    for name in lacking:
        yield Fault(source, None, None, f"it has no errors for the wind farm {name!r}; every farm needs them.")


def spans(periods: np.ndarray) -> str:
    """Sorted period numbers as text, such as "periods 1-3, 7"."""
    runs = np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1)
    listed = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    return f"period{'s' * (len(periods) > 1)} {', '.join(listed[:8])}{', ...' * (len(listed) > 8)}"


def _uncertain_islands(case: Case, variables: set[str]) -> dict[int, str]:
    """The islands that have errors to answer, each with the name of one of those errors: a farm's, if it has any."""
    listed = sorted(variables)
    names: list[str] = []
    islands: list[int] = []
    for kind in sorted(elements_of(case), key=lambda kind: -(kind.error_sign or 0)):
        if kind.error_sign:
            elements, places = np.nonzero(kind.parts_of(listed))
            names += [listed[place] for place in places]
            islands += kind.islands()[elements].tolist()
    has_error = np.arange(grid_of(case).islands)[:, None] == np.array(islands, int)
    if (routes := route_errors(case, 1.0 * has_error)) is not None:
        has_error = routes.totals.any(axis=0)
    return {int(island): names[has_error[island].argmax()] for island in np.flatnonzero(has_error.any(axis=1))}


def _islands_without_response(case: Case, variables: set[str], given_shares: bool) -> Iterator[Fault]:
    uncertain = _uncertain_islands(case, variables)
    if not uncertain:
        return
    responders = np.zeros((case.periods, grid_of(case).islands))
    for kind in elements_of(case):
        if (weights := kind.share_weights()) is not None:
            can_respond = weights > 0 if given_shares else kind.may_respond()
            responders += summed_by(can_respond, kind.islands(), responders.shape[1])
    needs = "be on, have a participation above 0," if given_shares else "be on"
    for island, name in uncertain.items():
        if len(periods := np.flatnonzero(responders[:, island] == 0) + 1):
            cause = (
                f"no unit can take part in balancing the errors of {name!r}, in its island, in {spans(periods)}. "
                f"A unit must {needs} and, if it burns gas, have linepack_buffer = true in case.toml or a storage."
            )
            yield Fault("generators.csv", None, "participation" if given_shares else None, cause)


def _area_faults(case: Case, variables: Sequence[str], source: str) -> Iterator[Fault]:
    """Uncertain areas whose errors cannot be shared among their loads."""
    loads = Loads.of(case)
    for area in filter(set(loads.area).__contains__, variables):
        is_member = loads.in_areas([area])[:, 0]
        if twice := [name for name in loads.ids[is_member] if name in variables]:
            yield Fault(source, None, None, f"it has both {twice[0]!r} and that load's area {area!r}. Keep one.")
        if loads.p_mw[is_member].sum() == 0:
            yield Fault("loads.csv", None, "p_mw", f"the loads of {area!r} add up to 0, and cannot share its errors.")


def uncertainty_faults(
    case: Case, variables: Sequence[str], source: str = "the mixture", *, given_shares: bool = True
) -> list[Fault]:
    """Why these cannot be the case's uncertain variables. Without `given_shares`, any unit that can respond will do."""
    faults = list(variable_faults(case.wind_farms.index.tolist(), uncertain_ids(case), variables, source))
    uncertain = set(variables)
    faults += _area_faults(case, variables, source)
    faults += _islands_without_response(case, uncertain, given_shares)
    for name, storage in zip(case.gas_loads.index.tolist(), GasLoads.of(case).storage, strict=True):
        if name in uncertain and not storage:
            cause = f"{name!r} is uncertain in {source}, so it needs a storage to cover its errors."
            faults.append(Fault("gas_loads.csv", None, "storage", cause))
    return faults


def horizon_faults(case: Case, mixture: Mixture | None = None) -> list[Fault]:
    """The tables, or the mixture, that do not have the case's number of periods. Only a rolling run may have more."""
    lengths = {"profiles.csv": len(case.profiles), "commitment.csv": len(case.commitment)}
    if mixture is not None:
        lengths["the mixture"] = mixture.periods
    faults = []
    for file, count in lengths.items():
        if count != case.periods:
            hint = " Only roll takes more." if count > case.periods else ""
            faults.append(Fault(file, None, None, f"it has {count} periods, and the case has {case.periods}.{hint}"))
    return faults


def history_or_mixture_faults(case: Case) -> list[Fault]:
    """What is wrong with the history or, failing one, the mixture that the case itself brings."""
    if case.history is not None:
        history = case.history
        blank = (side for side in ("forecast", "actual") if np.isnan(getattr(history, side)).all())
        faults = [Fault(history.source, None, None, f"it holds no {side}s.") for side in blank]
        return faults + uncertainty_faults(case, history.variables, history.source)
    return [] if case.mixture is None else uncertainty_faults(case, case.mixture.variables, "mixture.json")
