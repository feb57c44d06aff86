import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jccopf
from jccopf.rolling.past import LearningRecord
from jccopf.rolling.series import read_series
from jccopf.rolling.timeline import SeriesTimeline, datetimes

HOUR = 3600


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(-1, 6)), min_size=1, max_size=40, unique=True))
def test_a_window_takes_the_latest_forecasts_issued_by_its_start(ready, pairs):
    pairs = [*pairs, *((hour, 9) for hour in range(20, 40))]
    time, lead = np.array(pairs).T
    numbers = np.tile(np.arange(len(pairs), dtype=float)[:, None], 2)
    history = jccopf.History(
        ("wind1", "wind2"), datetimes(time * HOUR), numbers, numbers, datetimes((time - lead) * HOUR)
    )
    timeline = SeriesTimeline(ready, read_series(ready, history))
    starts = [start // HOUR for start, _ in timeline.windows(0, 1)]
    assert starts == sorted({hour for hour, ahead in pairs if ahead >= 0 and hour <= 36})
    for start in starts:
        expected = []
        for hour in range(start, start + 4):
            known = [(at - ahead, row) for row, (at, ahead) in enumerate(pairs) if at == hour and at - ahead <= start]
            expected.append(max(known)[1] if known else expected[-1])
        assert timeline.outlook(start * HOUR).forecast[:, 0].tolist() == expected


@given(st.lists(st.integers(0, 30), max_size=40), st.integers(0, 31), st.integers(1, 40))
def test_the_record_gives_the_last_periods_before_a_time(hours, now, kept):
    numbers = np.zeros((len(hours), 1))
    record = LearningRecord(jccopf.History(("x",), datetimes(np.array(hours, int) * HOUR), numbers, numbers), kept)
    recent = sorted({hour for hour in hours if hour < now})[-kept:]
    found = record.before(now * HOUR).history.time.astype(int) // HOUR
    assert found.tolist() == sorted(hour for hour in hours if hour in recent)


def test_a_run_steps_over_a_gap(ready, series):
    with pytest.warns(jccopf.JccopfWarning, match="1 gap within the run"):
        run = jccopf.roll(ready, series.drop(range(4, 30)), 5)
    assert run.windows["time"].tolist() == series["time"][[0, 1, 2, 3, 30]].tolist()
    assert run.windows["held_periods"].tolist() == [0, 1, 2, 3, 0]
    assert run.periods["demand_mw"][4] == pytest.approx(960 * ready.profiles["power"][7])


def test_order_repeats_and_spelling_do_not_matter(ready, series):
    messy = pd.concat([series, series[:5]]).sample(frac=1, random_state=0).rename(columns=str.upper)
    pd.testing.assert_frame_equal(read_series(ready, messy).to_frame(), read_series(ready, series).to_frame())


@pytest.mark.filterwarnings("ignore:the series lacks an actual")
@pytest.mark.parametrize(("code", "said"), [(-888, "wind1_actual: -888 is outside"), (-999, "the mark of a gap")])
def test_a_code_for_a_missing_value_is_no_error_of_the_wind(ready, series, code, said):
    series.loc[0, "wind1_actual"] = code
    with pytest.warns(jccopf.JccopfWarning, match=said):
        assert jccopf.roll(ready, series, 1).summary["measured_periods"] == 0


BAD_SERIES = {
    "holds 69 windows of 4 periods, not 70": (lambda s: s, {"windows": 70}),
    "holds 0 windows": (lambda s: s[:3], {}),
    "no errors for the wind farm 'wind2'": (lambda s: s.filter(regex="time|wind1"), {}),
    "holds no actuals": (lambda s: s.filter(regex="time|forecast"), {}),
    "120 minutes apart": (lambda s: s[::2], {}),
    "not a whole number of periods": (lambda s: s.assign(time=s.time + pd.to_timedelta(1 * (s.index == 9), "m")), {}),
    "same time and other values": (lambda s: pd.concat([s, s[:1].assign(wind1_actual=1.5)]), {}),
    "Did you mean 'power'": (lambda s: s.assign(powr=1), {}),
    "power: a number is needed": (lambda s: s.assign(power=np.where(s.index == 4, np.nan, 1)), {}),
    "must be 0 or 1": (lambda s: s.assign(coal=0.5), {}),
    "no unit can take part": (lambda s: s.assign(coal=0, ccgt=0, ocgt=s.index != 7), {}),
    "Is it in MW": (lambda s: s.assign(wind1_actual=s.wind1_actual * 1000), {}),
    "'d2' is uncertain here": (lambda s: s.assign(d2_forecast=1, d2_actual=2), {}),
    "issued by its start": (lambda s: s.assign(issued=s.time + pd.Timedelta(hours=1)), {}),
    "no window starts at 2030": (lambda s: s, {"start": "2030-01-01"}),
    "must be a time such as": (lambda s: s, {"start": "01/02/2024"}),
    "windows is 0": (lambda s: s, {"windows": 0}),
    "step is 5": (lambda s: s, {"step": 5}),
    "half_life is nan": (lambda s: s, {"half_life": float("nan")}),
    "give 0.05": (lambda s: s, {"epsilon": 5}),
}


@pytest.mark.parametrize("message", BAD_SERIES)
def test_bad_input_is_named_and_nothing_is_written(ready, series, tmp_path, message):
    change, options = BAD_SERIES[message]
    with pytest.raises(jccopf.InputError, match=message):
        jccopf.roll(ready, change(series), out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_stepper_keeps_its_order(ready, series):
    roller = jccopf.Roller(ready)
    with pytest.raises(jccopf.InputError, match="call plan first"):
        roller.carry_out(series)
    roller.plan(series)
    with pytest.raises(jccopf.InputError, match="no row for"):
        roller.carry_out(series[1:])
    assert roller.carry_out(None)["windows"]["line_violations"].isna().all()
    with pytest.raises(jccopf.InputError, match="are carried out"):
        roller.plan(series, series["time"][0])
