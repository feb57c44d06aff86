"""A series in memory: values in MW by variable and side, each row with its period."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jccopf.errors import Fault, InputError, counted
from jccopf.files.text import file_error
from jccopf.timeseries.clock import LocalClock, comes_again
from jccopf.timeseries.dates import HOUR
from jccopf.timeseries.headers import SIDES, Key

# A mean over less of a period than this is a gap. A higher share loses more periods; a lower one trusts fewer rows.
_LEAST_COVER = 0.5


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Rows in the file's order. Times are seconds since 1970; with no `start`, the rows are simply the periods."""

    file: str
    values: dict[Key, np.ndarray]
    rows: np.ndarray  # their numbers in the file
    start: np.ndarray | None
    length: np.ndarray
    issued: np.ndarray | None = None
    clock: LocalClock = LocalClock()  # noqa: RUF009
    remarks: tuple[str, ...] = ()  # how it was read
    warnings: tuple[str, ...] = ()  # what the user should check
    energies: frozenset[Key] = frozenset()  # still in MWh, for want of the periods' length

    @property
    def times(self) -> np.ndarray:
        """The starts, where the job cannot do without them."""
        if self.start is None:
            raise file_error(self.file, "it needs a time column, to pair the forecasts with the actuals.")
        return self.start

    @property
    def steps(self) -> list[float]:
        """The lengths that hold for more than a few stray rows, from the longest."""
        lengths, counts = np.unique(self.length, return_counts=True)
        is_step = (counts >= min(3, counts.max())) & (lengths * counts >= self.length.sum() / 1000)
        return lengths[is_step][::-1].tolist()

    @property
    def reading(self) -> str:
        """How the file was understood, in a line."""
        extent = counted(len(self.rows), "row")
        if self.start is not None:
            steps = " and ".join(map(spelt_length, self.steps[:3]))
            extent += f" of {steps} from {spelt_time(self.start.min())}{_spelt_clock(self.clock)}"
        return "; ".join([extent, *self.remarks])

    def side(self, side: str | None) -> dict[str, np.ndarray]:
        """The columns of one side, by variable."""
        return {key.name: column for key, column in self.values.items() if key.side == side}

    def with_remark(self, remark: str) -> TimeSeries:
        return replace(self, remarks=(*self.remarks, remark))

    def with_warning(self, warning: str) -> TimeSeries:
        return replace(self, warnings=(*self.warnings, warning))

    def take(self, rows: np.ndarray) -> TimeSeries:
        """Some of the rows, by a mask or by positions from 0."""
        return replace(
            self,
            values={key: column[rows] for key, column in self.values.items()},
            rows=self.rows[rows],
            start=None if self.start is None else self.start[rows],
            length=self.length[rows],
            issued=None if self.issued is None else self.issued[rows],
        )

    def means(self, starts: np.ndarray, lengths: np.ndarray | float) -> dict[Key, np.ndarray]:
        """Each column's mean over periods that rise and do not overlap. It is NaN where rows cover too little."""
        table = pd.DataFrame(dict(enumerate(self.values.values())))
        row_starts, first_rows, place = np.unique(self.times, return_index=True, return_inverse=True)
        table = table.iloc[first_rows] if len(row_starts) == len(place) else table.groupby(place).mean()
        row_ends = row_starts + self.length[first_rows]
        ends = starts + lengths

        # Time is cut into pieces, each within one row and one period.
        edges = np.unique(np.concatenate([row_starts, row_ends, starts, ends]))
        piece_starts = edges[:-1]
        row = np.searchsorted(row_starts, piece_starts, side="right") - 1
        period = np.searchsorted(starts, piece_starts, side="right") - 1
        in_both = (row >= 0) & (period >= 0) & (piece_starts < row_ends[row]) & (piece_starts < ends[period])
        pieces = table.iloc[row[in_both]]
        period = period[in_both]
        piece_seconds = np.diff(edges)[in_both]

        known_seconds = pieces.notna().mul(piece_seconds, axis=0)
        # Equal pieces weigh exactly 1, so that a period's one value comes through to its last digit.
        weights = known_seconds / pd.Series(piece_seconds).groupby(period).transform("min").to_numpy()[:, None]
        means = (pieces * weights).groupby(period).sum() / weights.groupby(period).sum()
        cover = known_seconds.groupby(period).sum().div((ends - starts)[means.index], axis=0)
        means = means.where(cover >= _LEAST_COVER).reindex(range(len(starts)))
        return dict(zip(self.values, means.to_numpy(float).T, strict=True))

    def averaged(self, step: float, origin: float | None = None) -> TimeSeries:
        """Join its shorter periods into ones of this length, one of which starts at `origin`.

        By default they start with the series' own periods of that length, or else on the local clock's round times.
        """
        if not any(shorter < step and step % shorter == 0 for shorter in self.steps):
            return self
        if origin is None:
            whole = self.times[self.length == step]
            origin = whole[0] if len(whole) else self.times[0] - self.clock.shown(self.times[:1])[0]
        long_start = self.times - (self.times - origin) % step
        if self.issued is not None and pd.Index(self.times).has_duplicates:
            series = self._averaged_by_issue(long_start, step)
        else:
            series = self._averaged_into(long_start, step)
        return series.with_remark(f"averaged over each {spelt_length(step)}")

    def _averaged_into(self, long_start: np.ndarray, step: float) -> TimeSeries:
        """Join the rows that share a `long_start`. Their forecast is known once the last of them has been issued."""
        starts, first_rows, place = np.unique(long_start, return_index=True, return_inverse=True)
        lengths = np.full(len(starts), float(step))
        issued = None if self.issued is None else pd.Series(self.issued).groupby(place).max().to_numpy()
        values = self.means(starts, lengths)
        return replace(self, values=values, rows=self.rows[first_rows], start=starts, length=lengths, issued=issued)

    def _averaged_by_issue(self, long_start: np.ndarray, step: float) -> TimeSeries:
        """Average each issue by itself. The issues are laid end to end in time, so that one pass serves them all."""
        assert self.issued is not None
        issues, issue_number = np.unique(self.issued, return_inverse=True)
        stride = np.ptp(self.times) + self.length.max() + 2 * step
        shift = stride * issue_number
        joined = replace(self, start=self.times + shift)._averaged_into(long_start + shift, step)
        assert joined.issued is not None
        return replace(joined, start=joined.times - stride * np.searchsorted(issues, joined.issued))

    def latest(self, known_at: float = np.inf) -> TimeSeries:
        """One row for each period, with the last value of each column that had been issued by then."""
        if self.issued is None:
            return self
        order = np.argsort(self.issued, kind="stable")
        known = self.take(order[self.issued[order] <= known_at])
        if not len(known.rows):
            raise file_error(self.file, "it has no forecast that was issued by the start of the horizon.")
        filled = (
            pd.DataFrame(dict(enumerate(known.values.values())), range(len(known.rows))).groupby(known.times).ffill()
        )
        known = replace(known, values=dict(zip(known.values, filled.to_numpy(float).T, strict=True)))
        return known.take(~pd.Index(known.times).duplicated(keep="last"))

    def on(self, clock: LocalClock) -> TimeSeries:
        """The series with its wall times taken as this clock's."""
        wall = self.clock.shown(self.times)
        issued = None if self.issued is None else clock.times(self.clock.shown(self.issued))
        start = clock.times(wall, comes_again(wall, issued))
        return replace(self, start=start, issued=issued, clock=clock).without_skipped_hour()

    def without_skipped_hour(self) -> TimeSeries:
        """Drop the blank rows that some operators leave for the hour which the clocks skip. Refuse filled ones."""
        is_skipped = np.isnan(self.times)
        if not is_skipped.any():
            return self
        has_value = np.any([~np.isnan(column) for key, column in self.values.items() if key.side in SIDES], axis=0)
        is_wrong = is_skipped & has_value
        if is_wrong.any() or is_skipped.all():
            cause = (
                f"the clocks of {self.clock.name or 'the other files'} skip this time. If this file keeps one offset "
                f"all year, give it with --zone, such as {self.file}=UTC+1."
            )
            raise InputError(Fault(self.file, int(self.rows[is_wrong.argmax()]), None, cause))
        return self.take(~is_skipped)


def spelt_length(seconds: float) -> str:
    return f"{seconds / HOUR:g} h" if seconds >= HOUR else f"{seconds / 60:g} min"


def spelt_time(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).removesuffix(":00")


def _spelt_clock(clock: LocalClock) -> str:
    if clock.name:
        return " UTC" if clock.name == "UTC" else f" UTC, given in {clock.name}"
    return ", with no zone, counted on where the clocks change" if clock.changes else ", with no zone"
