"""What carries over from one period to the next: the stocks, their end targets, and the state of each unit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.case.case import Case, with_columns
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.availability import period_seconds
from jccopf.elements.element import Arrays, Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.pipes import Pipes

_PACK_TARGET = "case.linepack_end_min_t"
_ROUNDING_MW = 2e-4  # well within the exact check's tolerance


class Stocks(dict[str, np.ndarray]):
    """The start values of the next period, and the targets that every window must end on, by "table.column".

    NaN is a start that the case leaves open. The first dispatch chooses it, on a cyclic horizon.
    """

    @classmethod
    def of(cls, case: Case) -> Stocks:
        pipes = Pipes.of(case)
        pack_target = case.linepack_end_min_t if pipes.pack_start is None else pipes.pack_end_min
        stocks = cls({_PACK_TARGET: np.array(np.nan if pack_target is None else pack_target)})
        for kind in elements_of(case):
            for stock in kind.stocks:
                start = getattr(kind, stock.start)
                stocks[f"{kind.table}.{stock.start}"] = start
                if stock.target:
                    stocks[f"{kind.table}.{stock.target}"] = filled(getattr(kind, stock.target), start)
        units = Generators.of(case)
        return stocks.changed(units.table, {"on_start": units.on_start, "state_start_h": units.state_start_h})

    def of_table(self, table: str) -> Arrays:
        return {key.partition(".")[2]: values for key, values in self.items() if key.startswith(f"{table}.")}

    def changed(self, table: str, columns: Arrays) -> Stocks:
        return Stocks(self | {f"{table}.{column}": values for column, values in columns.items()})

    @property
    def is_cyclic(self) -> bool:
        """Whether some start is still open."""
        return any(
            stock.may_be_cyclic and np.isnan(self.get(f"{table}.{stock.start}", ())).any()
            for table, kind in ELEMENTS.items()
            for stock in kind.stocks
        )

    def is_within_down_time(self, units: Generators) -> np.ndarray:
        """Which units have been in their present state for less than their minimum down time."""
        return self["generators.state_start_h"] < units.min_down_h - 1e-9

    def closed_by(self, schedule: Schedule) -> Stocks:
        """Fill the open starts and targets with the end of a cyclic dispatch, which is also where it began."""
        if not self.is_cyclic:
            return self
        stocks = Stocks(self | {_PACK_TARGET: filled(self[_PACK_TARGET], _final_pack(schedule))})
        for table, kind in ELEMENTS.items():
            for stock in (stock for stock in kind.stocks if stock.may_be_cyclic):
                for key in {f"{table}.{stock.start}", f"{table}.{stock.target}"} & stocks.keys():
                    stocks[key] = filled(stocks[key], schedule[table][stock.column][-1])
        return stocks

    def after(self, case: Case, schedule: Schedule) -> Stocks:
        """The stocks once the dispatch of a one-period case is carried out."""
        stocks = Stocks(self)
        for kind in elements_of(case):
            running_sums = {column for column, _, _ in kind.running_sums}
            for stock in kind.stocks:
                level = schedule[kind.table][stock.column][0]
                # A running sum is not rounded into its bounds, or it would drift from the sum of its gains.
                if stock.column not in running_sums and not isinstance(kind, Generators):
                    level = np.clip(level, 0, getattr(kind, stock.at_most) if stock.at_most else np.inf)
                stocks[f"{kind.table}.{stock.start}"] = level

        units = Generators.of(case)
        on = units.on[0]
        has_switched = on != filled(units.was_on, on)
        # Periods of 0.083 hours add up as five minutes each, as minimum times count them.
        elapsed_h = max(case.period_hours, period_seconds(case) / 3600)
        # The solver's rounding must not keep a unit from stopping that has come down to do so.
        output = on * schedule[units.table]["p_mw"][0]
        stop_max = filled(units.stop_max_mw, units.switch_limits[1][0])
        unit_states = {
            "p_start_mw": np.where(output < stop_max + _ROUNDING_MW, np.minimum(output, stop_max), output),
            "on_start": on,
            "state_start_h": elapsed_h + np.where(has_switched, 0, units.state_start_h),
        }
        return stocks.changed(units.table, unit_states)

    def within_reach(self, case: Case) -> Stocks:
        """Lower the targets that no dispatch of this window could reach."""
        stocks = self
        for kind in elements_of(case):
            stocks = stocks.changed(kind.table, kind.reachable_targets())
        return stocks

    def without_targets(self) -> Stocks:
        return Stocks(self | {key: np.zeros_like(self[key]) for key in (_PACK_TARGET, *self._target_columns())})

    def ending_on(self, schedule: Schedule) -> Stocks:
        """Take the last levels of a dispatch for the targets."""
        reached = {
            key: np.maximum(schedule[table][column][-1], 0) for key, (table, column) in self._target_columns().items()
        }
        return Stocks(self | reached | {_PACK_TARGET: np.array(_final_pack(schedule))})

    def end_targets(self) -> dict[str, float | None]:
        """The targets for gas, as a run's summary gives them."""
        pack = float(self[_PACK_TARGET])
        levels = self.get("storages.level_end_min_t", ())
        return {"linepack_t": None if np.isnan(pack) else pack, "storage_t": float(np.sum(levels))}

    def put_in(self, case: Case) -> Case:
        numbers = {kind.table: columns for kind in elements_of(case) if (columns := self.of_table(kind.table))}
        frames = {table: case.tables[table].assign(**columns) for table, columns in numbers.items()}
        has_pack_target = len(case.gas_nodes) and not np.isnan(self[_PACK_TARGET])
        case = with_columns(case, numbers, linepack_end_min_t=float(self[_PACK_TARGET]) if has_pack_target else None)
        return replace(case, tables={**case.tables, **frames})

    def opening(self, case: Case) -> Case:
        """The case from these stocks, with no end targets: in settling, the stocks' value takes their place."""
        stocks = self.without_targets()
        columns = {table: starts for table in ELEMENTS if (starts := stocks.of_table(table))}
        return with_columns(case, columns, linepack_end_min_t=0.0)

    def _target_columns(self) -> dict[str, tuple[str, str]]:
        """The table and the result column that each target bounds."""
        return {
            key: (table, stock.column)
            for table, kind in ELEMENTS.items()
            for stock in kind.stocks
            if (key := f"{table}.{stock.target}") in self
        }


def _final_pack(schedule: Schedule) -> float:
    return float(schedule["pipes"]["linepack_t"][-1].sum())
