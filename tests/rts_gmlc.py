"""A real day of RTS-GMLC as a case: its DC line, minimum outputs, up and down times, load and wind."""

import warnings

import jccopf


def rts_sources(data_dir):
    folder = data_dir / "data" / "rts-gmlc"
    series = folder / "timeseries_data_files"
    return {
        "power": folder / "RTS_GMLC.m",
        "generators": folder / "SourceData" / "gen.csv",
        "wind_forecast": series / "WIND" / "DAY_AHEAD_wind.csv",
        "wind_actual": series / "WIND" / "REAL_TIME_wind.csv",
        "load": series / "Load" / "DAY_AHEAD_regional_Load.csv",
    }


def rts_day(data_dir, start="2020-07-15", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jccopf.JccopfWarning)
        return jccopf.import_case(**rts_sources(data_dir), start=start, **options)
