"""jccopf import: make a case from other tools' files."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from jccopf.cli.flags import add_series_flags, series_format
from jccopf.cli.output import DONE, show
from jccopf.errors import counted


class _StoreOnce(argparse.Action):
    """Refuse a second file for one flag. argparse would keep the last, and drop the first without a word."""

    def __call__(self, parser: argparse.ArgumentParser, arguments: Any, value: Any, flag: str | None = None) -> None:
        if self.metavar == "FILE" and getattr(arguments, self.dest) not in (None, value):
            parser.error(f"{flag} is given twice, and takes one file. Join their rows or columns in one table.")
        setattr(arguments, self.dest, value)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.register("action", None, _StoreOnce)
    networks = parser.add_argument_group("networks")
    networks.add_argument(
        "--power",
        required=True,
        metavar="FILE",
        help="MATPOWER .m or .mat, PSS/E .raw, PyPSA .nc or CSV folder, pandapower .json, "
        "or RTS-GMLC's SourceData folder",
    )
    networks.add_argument("--out", required=True, metavar="CASE", help="the folder to write")
    networks.add_argument("--gas", metavar="FILE", help="matgas or MPNG .m")
    networks.add_argument(
        "--links",
        action="append",
        metavar="FILE",
        help="a table of generator, gas_node and fuel_1; GasPowerModels .json; or MPNG .m. May be repeated",
    )
    networks.add_argument(
        "--generators",
        action="append",
        metavar="FILE",
        help="more columns for generators, by id; or RTS-GMLC's gen.csv. May be repeated",
    )
    networks.add_argument(
        "--linepack-buffer", action="store_true", help="let gas-fired generators balance wind from the gas in the pipes"
    )
    networks.add_argument(
        "--buffer-hours",
        type=float,
        metavar="H",
        help="give gas-fired generators a storage of H hours of their fuel, to balance wind from",
    )
    networks.add_argument(
        "--gas-price", type=float, metavar="DOLLARS", help="per tonne, at wells that have no price; needed if none has"
    )
    networks.add_argument(
        "--leave-out",
        action="append",
        metavar="NAME",
        help="import without this part of the source, which a case cannot hold; a refusal gives the name. "
        "May be repeated",
    )
    networks.add_argument("--name", help="the case's name (default: the grid's)")

    series = parser.add_argument_group("wind and load")
    series.add_argument(
        "--wind",
        metavar="FILE",
        help="the farms' id, bus and capacity_mw (default: the generators that the series name)",
    )
    series.add_argument("--history", metavar="FILE", help="time, and <id>_forecast and <id>_actual for each farm")
    series.add_argument("--wind-forecast", metavar="FILE", help="time, and each farm's forecast in MW")
    series.add_argument(
        "--wind-actual", metavar="FILE", help="time, and each farm's output in MW; in place of --history"
    )
    series.add_argument("--load", metavar="FILE", help="MW over time, for each load, bus or area, or for all together")
    series.add_argument("--load-profile", metavar="FILE", help="like --load, but multipliers of the grid's own loads")
    series.add_argument(
        "--availability",
        action="append",
        metavar="FILE",
        help="the most MW that generators such as solar and hydro can give over time; may be repeated",
    )
    series.add_argument(
        "--must-take",
        action="append",
        metavar="FILE",
        help="like --availability, for generators such as rooftop solar that give all of it and take no share of the "
        "errors; may be repeated",
    )
    series.add_argument(
        "--curtailment",
        metavar="proportional|fixed",
        help="whether spill is a share of the wind that comes (the default), or a fixed number of MW",
    )

    horizon = parser.add_argument_group("horizon")
    horizon.add_argument("--start", metavar="TIME", help="of the first period, such as 2020-07-15")
    horizon.add_argument("--periods", type=int, metavar="N", help="default: 1, or a day where there are series")
    horizon.add_argument("--period-hours", type=float, metavar="H", help="default: the series' own step, or 1")
    add_series_flags(parser, "the series", "import")


def run(arguments: argparse.Namespace) -> int:
    from jccopf.elements import ELEMENTS
    from jccopf.importers.convert import NAMES_SHOWN, NOTES_FILE, ImportRequest, convert

    flags: dict[str, Any] = vars(arguments) | {"series_format": series_format(arguments)}
    names = [field.name for field in dataclasses.fields(ImportRequest)]
    case, notes = convert(ImportRequest(**{name: flags[name] for name in names if flags.get(name) is not None}))
    counts = {table: count for table in ELEMENTS if (count := len(getattr(case, table)))}
    contents = ", ".join(
        f"{count:,} {ELEMENTS[table].element if count == 1 else table.replace('_', ' ')}"
        for table, count in counts.items()
        if ELEMENTS[table].has_id
    )
    lines = [f"Wrote {arguments.out}: {counted(case.periods, 'period')} of {case.period_hours:g} h; {contents}."]
    if notes:
        lines += [notes.as_text(NAMES_SHOWN), f"Every name is listed in {NOTES_FILE}, in the case's folder."]
    summary = {"case": arguments.out, "name": case.name, "periods": case.periods, "elements": counts, **notes.as_data()}
    show(arguments, summary, "\n".join(lines))
    return DONE
