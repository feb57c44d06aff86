"""Line limits, before and after an outage, as lazy rows.

For each direction d = ±1 of a line l, in each period, and after the loss of a line k or of none:

    d·(PTDF[l] + LODF[l, k]·PTDF[k])·injections + max(margin, 0) ≤ limit

The margin is what the errors may add to that flow. It depends on the spill under proportional curtailment, and on the
shares where the dispatch chooses them. Each row is dense, and few bind, so a row is generated once it is violated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from jccopf.chance.flows import FlowErrors, Sides
from jccopf.chance.underestimate import underestimate
from jccopf.elements.linear import Role
from jccopf.elements.lines import Lines
from jccopf.elements.outages import KIND, LIMITS, Outages, Pairs, joined
from jccopf.elements.wind_farms import WindFarms
from jccopf.program.affine import Affine
from jccopf.program.builder import INJECTIONS, Window
from jccopf.program.layout import Block, Key, with_adjacent_periods
from jccopf.program.program import Pieces, Point, Price, Program
from jccopf.program.sparse import Csr, from_entries, row_lengths, stacked, zeros

# The names of the limits along a line and against it, in a point's multipliers and among the binding limits.
LIMIT_KEYS: tuple[Key, Key] = ((Lines.table, "limit_mw"), (Lines.table, "reverse_limit_mw"))

_TOLERANCE_MW = 1e-5
_LEAST_PRICE = 1e-5  # a limit with a lower multiplier does not bind
# As parts of a limit: with less room a row is generated beside the violated ones, and with more it is dropped.
_NEARLY_FULL = 0.03
_SLACK = 0.05
_MOST_NEW_PER_PERIOD = 30  # relieving the worst lines relieves most of the others
_NEGLIGIBLE_FACTOR = 1e-11  # a smaller distribution factor is rounding, and would only make its row denser
# Where the pieces of a margin end, as changes in its line's `Exposure.response`. That is a mean of distribution
# factors, so it moves by 2 at the very most. More pieces follow the margin better, and each adds columns to the QP.
_KNOTS = np.array([0.002, 0.01, 0.04, 0.12, 0.4, 2.0])


@dataclass(frozen=True)
class LineLimits:
    window: Window
    margins: Literal["exact", "underestimated", "none"] = "exact"
    price: float = np.inf  # of each MW of overload

    @classmethod
    def of(cls, window: Window) -> LineLimits | None:
        return cls(window) if len(window.case.lines) else None

    def generator(self, program: Program) -> LineRows:
        return LineRows(self, program)

    def softened(self, price_of: Callable[[Block], Price]) -> Iterator[LineLimits]:
        """Where a margin has a price of its own, the limit without its margin is a second set of rows."""
        block = self._block(LIMIT_KEYS[0])
        of_limit = price_of(block)
        of_margin = price_of(replace(block, role=Role.MARGIN_UP))
        price = np.inf if of_limit is None else float(np.min(of_limit))
        if of_margin is None:
            yield replace(self, price=price)
        else:
            yield replace(self, margins="none", price=price)
            yield replace(self, price=float(np.min(of_margin)))

    def relaxed(self, program: Program) -> Iterator[LineLimits]:
        """No plane is known to lie below a margin for all shares, so with free shares there are no margins."""
        if program.output("buses", "participation") is not None:
            yield replace(self, margins="none")
        else:
            yield replace(self, margins="underestimated") if self.window.margins.curtails else self

    def in_full(self, program: Program) -> list[tuple[Block, np.ndarray, np.ndarray]] | None:
        case, margins = self.window
        injections = program.output(*INJECTIONS)
        if injections is None or case.periods > 1 or margins.extremes.variables or margins.exposure.outages:
            return None
        if np.isfinite(self.price):
            return None
        lines = Lines.of(case)
        slopes = lines.topology.transfer(injections.matrix.toarray().T).T
        flows = lines.topology.flows(injections.offset[None])[0]
        sides = zip(LIMIT_KEYS, (1, -1), lines.limits[:, 0], strict=True)
        return [(self._block(key), sign * slopes, sign * flows - limits) for key, sign, limits in sides]

    def _block(self, key: Key) -> Block:
        case = self.window.case
        return Block(*key, case.lines.index, (case.periods, len(case.lines)), role=Role.LIMIT)


class _NoFlowErrors:
    """Stands in for `FlowErrors` where the limits have no margins."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.reach = np.zeros(shape), np.zeros(shape)

    def margins(self, sides: Sides) -> np.ndarray:
        return np.zeros(len(sides.line))


class _UnderestimatedFlowErrors(FlowErrors):
    """Each margin is a plane in the parts passed on, which lies below the true margin."""

    def margins(self, sides: Sides, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        return self._plane(sides)[0]

    def slopes(self, sides: Sides) -> np.ndarray:
        margins, slopes = self._plane(sides)
        return slopes * (margins > 0)[:, None]

    def _plane(self, sides: Sides) -> tuple[np.ndarray, np.ndarray]:
        assert self.passed is not None
        sums, risk, places = self.by_period(sides, 0.0)
        whole, slopes = underestimate(self.extremes, sums, risk)
        slopes = slopes[places][:, self.exposure.farms]
        return whole[places] - (slopes * (1 - self.passed[sides.period])).sum(axis=1), slopes


class LineRows:
    """A limit is a (direction, period, column). `active` lists, as three arrays, those that have a row.

    The columns are the lines, and after them the pairs of a line and a lost line that have come near their limit.
    """

    def __init__(self, limits: LineLimits, program: Program) -> None:
        case, margins = limits.window
        self._case = case
        self._margins = margins
        self._lines = lines = Lines.of(case)
        self._outages = margins.exposure.outages
        self.price = limits.price
        self.limits = lines.limits
        self.columns = Pairs(np.arange(len(lines)), np.arange(len(lines)), np.zeros(lines.limits.shape[1:]))
        no_injections = Affine.constant(np.zeros(case.periods * len(case.buses)), program.width)
        self._injections = program.output(*INJECTIONS) or no_injections

        has_margins = limits.margins != "none"
        self._shares = program.output("buses", "participation") if has_margins else None
        self._passed = program.output(WindFarms.table, "passed") if has_margins else None
        self.has_pieces = self._shares is not None
        self._are_margins_fixed = self._shares is None and self._passed is None
        self._flow_errors = _UnderestimatedFlowErrors if limits.margins == "underestimated" else FlowErrors
        self._errors = self._flow_errors(margins, lines, margins.shares_at_buses, None)
        self._known_margins = np.full(self.shape, np.nan)  # under those errors; NaN where one has not been needed
        if not has_margins:
            self._errors = _NoFlowErrors(self.shape[1:])  # type: ignore[assignment]
            self._known_margins[:] = 0
        elif self._are_margins_fixed:
            self._known_margins[:] = margins.of_lines
        if self._are_margins_fixed and np.isfinite(self.price):
            # Where two margins alone overfill a line, no dispatch can do with less than that overload.
            self.limits = self.limits + np.maximum((np.maximum(self._known_margins, 0) - self.limits).mean(axis=0), 0)

        self.active = np.zeros((3, 0), int)
        self._dropped = np.zeros(0, int)  # the limits whose rows have been dropped once
        self._by_injections = zeros(0, len(self._injections))
        self.flow_slopes = zeros(0, program.width)  # of each active limit's flow, in its direction
        self._screened_at = np.zeros(0)  # the point at which the outages were last screened
        self._excess_at = np.zeros(0)  # the point of `_excess`
        self._excess = np.zeros(0)

    # What a method asks of any lazy rows

    def __len__(self) -> int:
        return self.active.shape[1]

    def columns_in_use(self) -> np.ndarray:
        in_use = np.zeros(self._injections.width, bool)
        for output in (self._injections, self._shares):
            if output is not None:
                in_use[output.matrix.indices] = True
        return in_use

    def start_from(self, start: Point) -> np.ndarray:
        """The limits that bind at the start are activated in the periods beside it too."""
        prices = np.zeros(self.shape)
        if LIMIT_KEYS[0] in start.multipliers:
            prices[..., : len(self._lines)] = [start.multipliers[key] for key in LIMIT_KEYS]
        if self._outages is not None:
            pairs, of_pairs = binding_pairs(self._outages, start)
            columns = self._add_pairs(pairs.line, pairs.lost)
            prices = np.pad(prices, [(0, 0), (0, 0), (0, self.shape[2] - prices.shape[2])])
            prices[..., columns] = of_pairs
        self.activate(with_adjacent_periods(prices > _LEAST_PRICE))
        return prices[tuple(self.active)]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.excess(x)[tuple(self.active)]

    def slopes(self, x: np.ndarray) -> sp.csr_array:
        if self._passed is None or not len(self):
            return self.flow_slopes
        by_passed = self._errors_at(x).slopes(_sides(self.columns, *self.active))
        farms = by_passed.shape[1]
        columns = np.arange(farms) * self._case.periods + self.active[1][:, None]
        arrays = by_passed.ravel(), columns.ravel(), farms * np.arange(len(self) + 1)
        return self.flow_slopes + Csr(arrays, shape=(len(self), len(self._passed))) @ self._passed.matrix

    def pieces(self, x: np.ndarray) -> Pieces:
        """With free shares, a margin is a function of its line's response. A QP sees it as piecewise linear.

        The pieces are chords, made convex by steepening only. So they are exact where the shares stand, and on the
        safe side elsewhere. Unlike tangents they hold where the quantile is not convex, and unlike a Newton model they
        settle on a kink.
        """
        lengths = np.diff(_KNOTS, prepend=0)
        margins = self.margins_near(x, np.concatenate([[0], _KNOTS, [0], -_KNOTS])).reshape(len(self), 2, -1)
        slopes = np.maximum.accumulate(np.diff(margins) / lengths, axis=-1)
        # Going out and coming back must not gain anything.
        slopes[:, :, 0] += np.maximum(-slopes[:, :, 0].sum(axis=1, keepdims=True), 0) / 2
        return Pieces(self.response_slopes(), np.maximum.accumulate(slopes, axis=-1), lengths)

    def worst_violation(self, x: np.ndarray) -> float:
        return float(self.excess(x).max(initial=0))

    def violations(self, x: np.ndarray) -> list[tuple[Block, np.ndarray]]:
        ids = self._lines.ids
        intact, after_loss = np.hsplit(np.maximum(self.excess(x), 0).max(axis=0), [len(ids)])
        pairs = self.columns.among(np.arange(len(ids), self.shape[2]))
        return [
            (Block(*LIMIT_KEYS[0], ids, intact.shape, role=Role.LIMIT), intact),
            (Block(Lines.table, LIMITS[0], pairs.ids(ids), after_loss.shape, role=Role.LIMIT), after_loss),
        ]

    def drop_slack_rows(self, x: np.ndarray) -> np.ndarray:
        """Each row is dropped only once, so that none goes in and out for ever."""
        places = tuple(self.active)
        has_room = self.values(x) <= -_SLACK * _sizes(self.limits[places])
        if not has_room.any():
            return ~has_room
        names = np.ravel_multi_index(places[::-1], self.shape[::-1])  # these stay the same as pairs are added
        is_kept = ~has_room | np.isin(names, self._dropped)
        if not is_kept.all():
            self._dropped = np.concatenate([self._dropped, names[~is_kept]])
            self.active = self.active[:, is_kept]
            self._by_injections = self._by_injections[is_kept]
            self.flow_slopes = self.flow_slopes[is_kept]
        return is_kept

    def add_violated(self, x: np.ndarray) -> bool:
        """If any limit with no row is violated, the worst of them get rows, and so do those that are nearly full."""
        excess = self.excess(x).copy()
        excess[tuple(self.active)] = -np.inf
        if not (excess > _TOLERANCE_MW).any():
            return False
        overload = excess / _sizes(self.limits)
        if self.shape[2] > len(self._lines):
            # What relieves a line after its worst loss mostly does so after the others.
            worst = np.full((len(self._lines), *self.shape[1::-1]), -np.inf)
            np.maximum.at(worst, self.columns.line, overload.T)
            overload[overload < worst.T[..., self.columns.line]] = -np.inf
        by_period = np.hstack(overload)
        threshold = np.full((len(by_period), 1), -_NEARLY_FULL)
        if by_period.shape[1] > _MOST_NEW_PER_PERIOD:
            threshold = np.maximum(threshold, np.sort(by_period)[:, [-_MOST_NEW_PER_PERIOD]])
        self.activate(np.stack(np.split(by_period >= threshold, 2, axis=1)))
        return True

    def named(self, multipliers: np.ndarray) -> dict[Key, np.ndarray]:
        """Each pair that binds has a name of its own, with an array of periods x directions."""
        prices = np.zeros(self.shape)
        prices[tuple(self.active)] = multipliers
        line, lost, _ = self.columns
        binding = np.flatnonzero((prices > _LEAST_PRICE).any(axis=(0, 1)) & (line != lost))
        of_pairs = {(KIND, f"{line[column]} {lost[column]}"): prices[..., column].T for column in binding}
        return dict(zip(LIMIT_KEYS, prices[..., : len(self._lines)], strict=True)) | of_pairs

    # What only line limits have. The commitment's cuts read some of these

    @property
    def shape(self) -> tuple[int, ...]:
        return self.limits.shape

    def flows(self, x: np.ndarray) -> np.ndarray:
        """Periods x columns."""
        return self.columns.after(self._lines.topology.flows(self._by_period(self._injections(x))))

    def excess(self, x: np.ndarray) -> np.ndarray:
        """By how much each limit is exceeded (2 x periods x columns). Far within its limit, this is only a bound."""
        if np.array_equal(x, self._excess_at):
            return self._excess
        errors = self._errors_at(x)
        flow = self.flows(x)
        if self._outages is not None and not np.array_equal(x, self._screened_at):
            self._add_worst_pairs(flow[:, : len(self._lines)], errors)
            self._screened_at = x.copy()
            flow = self.columns.after(flow)
        excess = np.stack([flow, -flow]) - self.limits
        margins = self._known_margins
        if (is_unknown := np.isnan(margins)).any():
            line, lost, factor = self.columns
            of_flows, of_ratings = errors.reach
            bound = (of_flows + of_ratings)[:, line] + abs(factor) * of_flows[:, lost]
            matters = excess + bound > -_NEARLY_FULL * _sizes(self.limits)
            matters[tuple(self.active)] = True
            wanted = np.nonzero(matters & is_unknown)
            self._known_margins[wanted] = errors.margins(_sides(self.columns, *wanted))
            margins = np.where(np.isnan(self._known_margins), bound, self._known_margins)
        # The scheduled flow keeps the limit too, even where the errors are sure to relieve it.
        self._excess = excess + np.maximum(margins, 0)
        self._excess_at = x.copy()
        return self._excess

    def activate(self, wanted: np.ndarray) -> None:
        """Give rows to the limits that are marked (2 x periods x columns)."""
        wanted = wanted & np.isfinite(self.limits)
        wanted[tuple(self.active)] = False
        if not wanted.any():
            return
        new = np.array(np.nonzero(wanted))
        direction, period, line, lost, factor = _sides(self.columns, *new)
        # The distribution factors are worked out once for each column and state of the grid.
        topology = self._lines.topology
        state = topology.state_of_period[period]
        _, first, which = np.unique(state * self.shape[2] + new[2], return_index=True, return_inverse=True)
        weights = np.zeros((len(first), len(self._lines)))
        weights[np.arange(len(first)), lost[first]] = factor[first]
        weights[np.arange(len(first)), line[first]] = 1
        factors = topology.priced(weights, state[first])
        entries = np.nonzero(abs(factors) > _NEGLIGIBLE_FACTOR)
        rows = from_entries(factors[entries], entries[0], entries[1], factors.shape)[which]
        lengths = row_lengths(rows)
        data = rows.data * np.repeat(1 - 2 * direction, lengths)
        columns = rows.indices * self._case.periods + np.repeat(period, lengths)
        by_injections = Csr((data, columns, rows.indptr), shape=(len(line), len(self._injections)))
        self.active = np.hstack([self.active, new])
        self._by_injections = stacked([self._by_injections, by_injections], len(self._injections))
        self.flow_slopes = stacked([self.flow_slopes, by_injections @ self._injections.matrix], self._injections.width)
        if np.isnan(self._known_margins[tuple(new)]).any():
            self._excess_at = np.zeros(0)  # an active limit needs its margin, and not a bound on it

    def response_slopes(self) -> sp.csr_array:
        """The slopes, by the free shares, of the response that each active margin depends on."""
        assert self._shares is not None
        return sp.diags_array(1.0 - 2 * self.active[0]) @ self._by_injections @ self._shares.matrix

    def margins_near(self, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Each active margin (limits x offsets), were its line's response to move by the offsets."""
        sides = _sides(self.columns, *np.repeat(self.active, len(offsets), axis=1))
        return np.maximum(self._errors_at(x).margins(sides, np.tile(offsets, len(self))), 0).reshape(-1, len(offsets))

    def _errors_at(self, x: np.ndarray) -> FlowErrors:
        if self._are_margins_fixed:
            return self._errors
        shares = self._errors.shares if self._shares is None else self._by_period(self._shares(x))
        passed = None if self._passed is None else self._by_period(self._passed(x))
        if not (np.array_equal(shares, self._errors.shares) and np.array_equal(passed, self._errors.passed)):  # type: ignore[arg-type]
            self._errors = self._flow_errors(self._margins, self._lines, shares, passed)
            self._known_margins = np.full(self.shape, np.nan)
        return self._errors

    def _add_worst_pairs(self, flow: np.ndarray, errors: FlowErrors) -> None:
        """For each side of each line in each period, add the loss that overloads it most, or that nearly does."""
        assert self._outages is not None
        limits = self._lines.emergency_limits
        of_flows, of_ratings = errors.reach
        worst_pairs = []
        for pairs, bound in self._outages.within_reach(flow, of_flows, limits - of_ratings):
            after = pairs.after(flow)
            excess = np.stack([after, -after]) - limits[..., pairs.line]
            firsts = np.flatnonzero(np.diff(pairs.line, prepend=-1))
            line_of_pair = np.searchsorted(pairs.line[firsts], pairs.line)
            exact = np.full(bound.shape, -np.inf)
            # The likeliest loss is measured first. Where that one overloads the line, the others can wait.
            wanted = bound == np.maximum.reduceat(bound, firsts, axis=2)[..., line_of_pair]
            for _ in range(2):
                places = np.nonzero(wanted & (bound > 0))
                exact[places] = excess[places] + np.maximum(errors.margins(_sides(pairs, *places)), 0)
                worst = np.maximum.reduceat(exact, firsts, axis=2)[..., line_of_pair]
                wanted = ~wanted & (worst <= _TOLERANCE_MW)
            is_worst = (exact == worst) & (exact > -_NEARLY_FULL * _sizes(limits[..., pairs.line]))
            # Of losses that do the same to a line, one will do.
            count = len(line_of_pair)
            first = np.minimum.reduceat(np.where(is_worst, np.arange(count), count), firsts, axis=2)
            worst_pairs.append(pairs.among(np.unique(first[first < count])))
        if worst_pairs:
            self._add_pairs(*joined(worst_pairs)[:2])

    def _add_pairs(self, line: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Give columns to the pairs that have none. Returns the column of each pair."""
        assert self._outages is not None
        count = len(self._lines)
        codes = line * count + lost
        is_new = ~np.isin(codes, self.columns.line * count + self.columns.lost)
        new = self._outages.pairs(line[is_new], lost[is_new])
        limits = np.where(self._outages.is_held(new.lost), self._lines.emergency_limits[..., new.line], np.inf)
        self.columns = joined([self.columns, new])
        self.limits = np.concatenate([self.limits, limits], axis=2)
        self._known_margins = np.concatenate([self._known_margins, np.full(limits.shape, np.nan)], axis=2)
        self._excess_at = np.zeros(0)
        known_codes = self.columns.line * count + self.columns.lost
        order = np.argsort(known_codes)
        return order[np.searchsorted(known_codes[order], codes)]

    def _by_period(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape((self._case.periods, -1), order="F")


def line_multipliers(point: Point) -> dict[Key, np.ndarray]:
    """The multipliers of the lines' limits. A start that has them begins with the limits that bound before."""
    return {key: point.multipliers[key] for key in LIMIT_KEYS if key in point.multipliers}


def binding_pairs(outages: Outages, point: Point) -> tuple[Pairs, np.ndarray]:
    """The pairs that bind at a point, and their multipliers (2 x periods x pairs)."""
    by_name = {name: prices for (table, name), prices in point.multipliers.items() if table == KIND}
    pairs = outages.pairs(*np.array([name.split() for name in by_name], int).reshape(-1, 2).T)
    return pairs, np.reshape(list(by_name.values()), (-1, len(pairs.factor), 2)).T


def _sides(pairs: Pairs, direction: np.ndarray, period: np.ndarray, column: np.ndarray) -> Sides:
    return Sides(direction, period, pairs.line[column], pairs.lost[column], pairs.factor[period, column])


def _sizes(limits: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(limits), np.maximum(limits, 1), 1)
