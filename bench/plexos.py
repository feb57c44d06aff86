"""The day-ahead cost of RTS-GMLC from 5 to 18 July 2020, beside that of the PLEXOS solution in its repository.

    python bench/plexos.py OUT [VARIANT ...]

It needs RTS-GMLC's data in JCCOPF_DATA. The forecasts are taken to come true, as in a day-ahead market run.
"""

import dataclasses
import os
import sys
import warnings
from pathlib import Path

import jccopf

PUBLISHED = 27_012_409  # the sum of the hourly costs of its units, starts and stops included
DAYS = 14


def as_in_plexos(case: jccopf.Case) -> jccopf.Case:
    """That model has no battery and no concentrating solar plant. A start, and a stop too, costs a cold start."""
    units = case.generators.copy()
    extra = case.start_costs.groupby("generator")["extra_cost"].max()
    units["start_cost"] += extra.reindex(units.index, fill_value=0)
    units["stop_cost"] = units["start_cost"]
    units.loc[units["carrier"] == "CSP", "p_max_mw"] = 0.0
    return case.replace(generators=units, start_costs=None, batteries=None)


def imported(hours: int = 24) -> jccopf.Case:
    folder = Path(os.environ["JCCOPF_DATA"]) / "data/rts-gmlc/SourceData"
    return jccopf.import_case(folder, start="2020-07-05", periods=hours)


VARIANTS = {
    "as-imported": imported,
    "as-in-plexos": lambda: as_in_plexos(imported()),
    "with-a-day-of-look-ahead": lambda: as_in_plexos(imported(hours=48)),
}


def main(out: Path, variants: list[str]) -> None:
    warnings.simplefilter("ignore", jccopf.JccopfWarning)
    print(f"PLEXOS: ${PUBLISHED:,}")
    for name in variants:
        case = VARIANTS[name]()
        series = dataclasses.replace(case.holdout, actual=case.holdout.forecast)
        run = jccopf.roll(case, series, DAYS, out / name, step=24, commit=True, uncertainty="deterministic")
        starts = run.summary["start_cost"]
        cost = run.summary["cost"] + starts
        print(
            f"{name}: ${cost:,.0f} ({cost / PUBLISHED - 1:+.2%}), of which ${starts:,.0f} for starts and stops; "
            f"the commitments' mean gap is {run.windows['commitment_gap'].mean():.2%}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(VARIANTS))
