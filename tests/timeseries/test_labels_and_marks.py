"""Naming the rows of a long table, and stating the decimal mark."""

import numpy as np
import pandas as pd
import pytest

from jccopf import InputError, SeriesFormat, read_history
from jccopf.timeseries.reading import read_series

TIMES = pd.date_range("2023-02-14", periods=3, freq="h")
LEVELS = {("north", "D"): 10, ("north", "DF"): 20, ("south", "D"): 30, ("south", "DF"): 40}
LONG = pd.DataFrame(
    {"period": time, "respondent": area, "grid": f"{area}ern grid", "type": kind, "value": level + hour}
    for hour, time in enumerate(TIMES)
    for (area, kind), level in LEVELS.items()
)

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.errors.JccopfWarning")


def loads(source, **flags):
    series = read_series({"load": (source, "load")}, SeriesFormat(**flags))["load"]
    return {name: column[0] for name, column in series.side("forecast").items()}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("D", {"north": 10, "south": 30}),
        (["south", "DF"], {"south": 40}),
        (["town=D_north"], {"town": 10}),
        (["Southern Grid", "D", "value"], {"Southern Grid": 30}),
        (["north", "south", "DF"], {"north": 20, "south": 40}),
    ],
)
def test_a_load_is_named_by_its_labels(names, expected):
    assert loads(LONG, load_column=names) == expected


def test_a_number_may_be_a_label():
    table = pd.DataFrame({"time": TIMES.repeat(2), "zone": [7, 8] * 3, "mw": [70, 80] * 3})
    assert loads(table) == {"7": 70, "8": 80}
    assert loads(table, load_column="area2=8") == {"area2": 80}


def test_a_column_of_names_may_have_a_side_in_its_header():
    table = pd.DataFrame({"time": TIMES.repeat(2), "Forecast Zone": ["east", "west"] * 3, "Forecast MW": [70, 80] * 3})
    assert loads(table) == {"east": 70, "west": 80}


def test_a_rare_label_is_not_merged_with_another():
    areas = pd.DataFrame({"region": [*"abcdefghi", "i"], "load_area": list("ABCDEFGHIJ"), "mw": range(10)})
    table = pd.DataFrame({"time": TIMES}).merge(areas, how="cross")
    assert loads(table) == dict(zip("ABCDEFGHIJ", range(10), strict=True))


def test_forecasts_and_actuals_are_named_by_their_labels():
    history = read_history(LONG, series_format=SeriesFormat(forecast_column="DF", actual_column="D"))
    assert history.variables == ("north", "south")
    assert (history.forecast[0].tolist(), history.actual[0].tolist()) == ([20, 40], [10, 30])


def test_a_variable_is_named_by_its_label_and_keeps_both_sides():
    table = LONG.replace({"D": "actual", "DF": "forecast"}).pivot(
        index=["period", "grid"], columns="type", values="value"
    )
    history = read_history(table.reset_index(), series_format=SeriesFormat(forecast_column="hill=southern grid"))
    assert (history.variables, history.forecast[0, 0], history.actual[0, 0]) == (("hill",), 40, 30)


def test_an_unknown_label_is_refused():
    with pytest.raises(InputError, match="'east', which is no column of load, nor a label"):
        loads(LONG, load_column="east")


@pytest.mark.parametrize(
    ("separator", "cell", "decimal", "value"),
    [
        (",", '"2,500"', "point", 2500),
        (",", '"2,500"', "comma", 2.5),
        (";", "2.500", "comma", 2500),
        (";", "2.500", "point", 2.5),
        (";", "2,500", "point", 2500),
        (",", "2.500", "comma", 2500),
    ],
)
def test_the_stated_decimal_mark_settles_a_number(tmp_path, separator, cell, decimal, value):
    (tmp_path / "load.csv").write_text(f"time{separator}load\n2023-02-14 00:00{separator}{cell}\n")
    assert loads(tmp_path / "load.csv", decimal=decimal) == {"load": value}


def test_an_ambiguous_number_points_to_the_flag_and_a_flag_against_the_file_is_no_guess():
    table = pd.DataFrame({"time": TIMES[:2], "load": ["2,500", "7"]})
    with pytest.raises(InputError, match="--decimal point or --decimal comma"):
        loads(table)
    with pytest.raises(InputError, match="'2,500' is ambiguous"):
        loads(table.assign(load=["2,500", "7.5"]), decimal="comma")


def test_a_number_that_never_was_text_has_no_mark(tmp_path):
    table = pd.DataFrame({"time": TIMES[:2], "load": np.array([1.125, 2], dtype=object)})
    table.to_excel(tmp_path / "load.xlsx", index=False)
    assert loads(table, decimal="comma") == loads(tmp_path / "load.xlsx", decimal="comma") == {"load": 1.125}


def test_among_several_files_the_flag_is_for_those_that_do_not_tell():
    forecasts = pd.DataFrame({"time": TIMES[:2], "hill": ["1,500", "1,5"]})
    actuals = forecasts.assign(hill=["1,500", "900"])
    history = read_history(forecasts, actuals, series_format=SeriesFormat(decimal="point"))
    assert (history.forecast[0, 0], history.actual[0, 0]) == (1.5, 1500)
