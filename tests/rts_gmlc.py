"""A real day of RTS-GMLC as a case."""

import warnings

import jccopf


def rts_folder(data_dir):
    return data_dir / "data" / "rts-gmlc"


def rts_day(data_dir, start="2020-07-15", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jccopf.JccopfWarning)
        return jccopf.import_case(rts_folder(data_dir) / "SourceData", start=start, **options)
