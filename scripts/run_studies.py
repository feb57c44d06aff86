"""Rerun the paper's studies, and write their tables and figures to OUT/<wind>/<study>/. See docs/studies.md."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from studies import STUDIES, WINDS
from studies.folders import require_replaceable, write_study
from studies.setting import LARGE, SMALL, Setting

import jccopf

BAD_INPUT = 2
FAILED = 3


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    listing = "studies:\n" + "\n".join(f"  {name:<15}{what}" for name, what in STUDIES.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="by default, all")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JCCOPF_DATA") or None,
        metavar="DIR",
        help="real cases and wind, in cases/ and data/ (default: JCCOPF_DATA, or else built-in cases)",
    )
    parser.add_argument("--wind", choices=WINDS, help="a seeded multimodal law, or the cases' history (default: both)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the law, the fits and the draws")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}. They are {', '.join(STUDIES)}.")
    if not 0 <= arguments.seed < 2**32:
        parser.error(f"--seed is {arguments.seed}; it must be from 0 to {2**32 - 1:,}.")
    for name in (SMALL, LARGE) if arguments.data else ():
        if not (folder := arguments.data / "cases" / name).is_dir():
            parser.error(f"{folder} is missing. Without --data and JCCOPF_DATA, built-in cases stand in.")
    return arguments


def run_study(name: str, setting: Setting, folder: Path) -> float:
    """Gives the CPU seconds. Warnings are kept beside the tables that they bear on."""
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jccopf.JccopfWarning)
        outputs = importlib.import_module(f"studies.{name}").run(setting)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    seconds = time.process_time() - started
    facts = {"study": name, "wind": setting.wind, "real_data": setting.data is not None, "quick": setting.quick}
    facts |= {"seed": setting.seed, "version": jccopf.__version__, "cpu_seconds": round(seconds, 1), "warnings": notes}
    write_study(folder, outputs, facts)
    return seconds


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    winds = [arguments.wind] if arguments.wind else WINDS
    folders = {(wind, name): arguments.out / wind / name for wind in winds for name in arguments.studies or STUDIES}
    try:
        for folder in folders.values():
            require_replaceable(folder)
    except (jccopf.InputError, OSError) as error:
        print(error, file=sys.stderr)
        return BAD_INPUT

    settings = {wind: Setting(wind, arguments.data, arguments.quick, arguments.seed) for wind in winds}
    failed = []
    for (wind, name), folder in folders.items():
        try:
            print(f"{folder}: {run_study(name, settings[wind], folder):.1f} s of CPU", file=sys.stderr)
        except Exception as error:
            cause = error if isinstance(error, jccopf.JccopfError | OSError) else traceback.format_exc()
            print(f"{wind}/{name} failed: {cause}", file=sys.stderr)
            failed.append(f"{wind}/{name}")
    if failed:
        print(f"Failed, with any earlier output left as it was: {', '.join(failed)}.", file=sys.stderr)
    return FAILED if failed else 0


if __name__ == "__main__":
    sys.exit(main())
