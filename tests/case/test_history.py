import numpy as np
import pandas as pd
import pytest

from jccopf import InputError, read_history
from jccopf.case.history_file import as_history

TIME = pd.date_range("2020-01-12", periods=48, freq="h")
FORECAST = pd.DataFrame({"007": np.arange(48) / 4, "west": np.arange(48) + 50.5})
ACTUAL = FORECAST * 0.5
VALUES = FORECAST.add_suffix("_forecast").join(ACTUAL.add_suffix("_actual"))
WIDE = VALUES.assign(time=TIME)
LONG = pd.concat(
    pd.DataFrame({"time": TIME, "farm": name, "forecast": FORECAST[name], "actual": ACTUAL[name]}) for name in FORECAST
)
DAYS = {"Year": TIME.year, "Month": TIME.month, "Day": TIME.day}
LAYOUTS = {
    "wide": WIDE,
    "long": LONG,
    "a value a row": LONG.melt(["time", "farm"], var_name="type"),
    "words": WIDE.rename(columns=lambda name: name.replace("_forecast", " Forecast (MW)")),
    "side first": WIDE.rename(columns=lambda name: "_".join(name.split("_")[::-1])),
    "time zone": VALUES.assign(timestamp=TIME.tz_localize("UTC").tz_convert("Asia/Kolkata").astype(str)),
    "another name for time": VALUES.assign(Zeit=TIME.strftime("%d.%m.%Y %H:%M")),
    "year, month, day, period": VALUES.assign(**DAYS, Period=TIME.hour + 1),
    "year, month, day, hour": VALUES.assign(**DAYS, Hour=TIME.hour),
    "date and time": VALUES.assign(Date=TIME.strftime("%m/%d/%Y"), Time=TIME.strftime("%H:%M")),
    "hour ending": VALUES.assign(Date=TIME.strftime("%m/%d/%Y"), **{"Hour Ending": TIME.hour + 1}),
    "hour ending on the clock": VALUES.assign(Date=TIME.date, HourEnding=[f"{h + 1:02}:00" for h in TIME.hour]),
}


def assert_is_the_history(history):
    assert history.variables == ("007", "west")
    np.testing.assert_array_equal(history.time, TIME.to_numpy())
    np.testing.assert_array_equal(history.forecast, FORECAST)
    np.testing.assert_allclose(history.actual, ACTUAL)


@pytest.mark.filterwarnings("error::jccopf.errors.JccopfWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_kind_of_file_reads_the_same(tmp_path, layout):
    frame = LAYOUTS[layout]
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.csv", sep=";", decimal=",", encoding="utf-16")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    for source in (frame, *tmp_path.iterdir()):
        assert_is_the_history(read_history(source))


def test_times_may_stand_in_the_index(tmp_path):
    VALUES.set_axis(TIME).to_csv(tmp_path / "history.csv")
    assert_is_the_history(read_history(tmp_path / "history.csv"))
    assert_is_the_history(read_history(VALUES.set_axis(TIME)))


def test_finer_actuals_are_averaged_over_each_forecasts_period():
    time = pd.date_range(TIME[0], periods=4 * 48, freq="15min")
    quarters = ACTUAL.loc[np.repeat(ACTUAL.index, 4)].add(np.tile([-3, 0, 1, 2], 48), axis=0)[["west", "007"]]
    actuals = quarters.assign(date=time.date, period=4 * time.hour + time.minute // 15 + 1)
    assert_is_the_history(read_history(FORECAST.assign(time=TIME), actuals))
    swapped = read_history(actuals, FORECAST.assign(time=TIME)).marginal(["007", "west"])
    np.testing.assert_allclose(swapped.errors, FORECAST - ACTUAL)
    issued = read_history(actuals.assign(issued="2020-01-01"), FORECAST.assign(time=TIME)).marginal(["007", "west"])
    np.testing.assert_allclose(issued.errors, FORECAST - ACTUAL)
    with pytest.raises(InputError, match="Give actuals at least as often"):
        read_history(FORECAST.assign(time=pd.date_range(TIME[0], periods=48, freq="25min")), ACTUAL.assign(time=TIME))


def test_forecasts_of_several_issues_stay_apart_and_are_written_back(tmp_path):
    frame = pd.concat(LONG.assign(issued=day) for day in ("2020-01-10", "2020-01-11"))
    history = read_history(frame)
    assert_is_the_history(history.select(history.issued == np.datetime64("2020-01-11")))
    history.write(path := tmp_path / "history.csv")
    pd.testing.assert_frame_equal(read_history(path).to_frame(), history.to_frame())
    with pytest.raises(InputError, match="left alone"):
        history.write(path)


def test_actuals_are_never_read_where_only_forecasts_are_needed():
    history = as_history(WIDE.assign(west_actual="secret"), "forecast")
    np.testing.assert_array_equal(history.forecast, FORECAST)
    assert np.isnan(history.actual).all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (WIDE.rename(columns={"west_actual": "west_acutal"}), "Did you mean 'west_actual'"),
        (WIDE.drop(columns="west_actual"), "no column west_actual to go with it"),
        (FORECAST.assign(time=TIME), "a file of forecasts and a file of actuals"),
        (VALUES, "no time column"),
        (WIDE[:0], "no rows"),
        (WIDE.assign(west_actual=np.inf)[:1], "row 1, column west_actual: the value is not finite"),
        (WIDE.assign(time=TIME.strftime("%d/%m/%Y %H:%M"))[:24], "ambiguous"),
        (VALUES.assign(year=2021, month=2, day=29, period=1)[:1], "no such day"),
        (VALUES.assign(**DAYS, period=np.arange(48) + 20), "their length is not clear"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_history_is_refused_with_its_cause(frame, message):
    with pytest.raises(InputError, match=message):
        read_history(frame)


def test_an_operators_files_read_as_they_come(data_dir):
    folder = data_dir / "data/rts-gmlc/timeseries_data_files/WIND"
    paths = folder / "DAY_AHEAD_wind.csv", folder / "REAL_TIME_wind.csv"
    history = read_history(*paths)
    forecast, actual = (pd.read_csv(path).iloc[:, 4:].to_numpy() for path in paths)
    np.testing.assert_array_equal(history.time, pd.date_range("2020-01-01", periods=366 * 24, freq="h").to_numpy())
    np.testing.assert_allclose(history.forecast, forecast)
    np.testing.assert_allclose(history.actual, actual.reshape(-1, 12, 4).mean(1))
