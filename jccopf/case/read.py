"""Read a case folder."""

from __future__ import annotations

import difflib
import os
import warnings
from functools import partial
from pathlib import Path

from jccopf.case.assemble import CaseDraft, all_tables
from jccopf.case.case import Case, checked, finished
from jccopf.case.history_file import as_history, read_history
from jccopf.case.records import with_record_defaults
from jccopf.case.settings import read_settings
from jccopf.case.tables import column_names
from jccopf.case.write import file_endings
from jccopf.elements import ELEMENTS
from jccopf.errors import Fault, JccopfWarning
from jccopf.files.documents import format_number, read_toml, require_format
from jccopf.files.names import squash
from jccopf.files.reading import read_table
from jccopf.files.table import Table
from jccopf.files.text import MEGABYTE, StrPath, as_path, file_error, missing
from jccopf.mixture import read_mixture
from jccopf.timeseries.format import SeriesFormat

MOST_TABLE_BYTES = 200 * MEGABYTE


def _split(path: Path) -> tuple[str, str]:
    """A file's stem and all its endings, in lower case."""
    stem, dot, ending = path.name.lower().strip().partition(".")
    return stem, dot + ending


def _stray_faults(strays: list[Path], files: dict[str, Path]) -> list[Fault]:
    """A file whose name is nearly that of a missing one is a fault; any other table is only worth a word."""
    faults = []
    unread = []
    endings = file_endings()
    absent = [name for name in endings if name not in files and name not in ("forecasts", "actuals")]
    for path in strays:
        stem, ending = _split(path)
        fitting = [name for name in absent if ending in endings[name] or name == stem]
        close = difflib.get_close_matches(stem, fitting, 1, 0.8)
        if close and (ending in endings[close[0]] or ending in (".xls", ".ods", ".cvs", ".csv.csv")):
            meant = close[0] + endings[close[0]][0]
            faults.append(Fault(path.name, None, None, f"a case has no such file. Did you mean {meant!r}?"))
        elif ending == ".csv":
            unread.append(path.name)
    if unread:
        warnings.warn(f"Not part of a case, and not read: {', '.join(unread[:10])}.", JccopfWarning, stacklevel=3)
    return faults


def _find_files(folder: Path, faults: list[Fault]) -> dict[str, Path]:
    """The file of each part, whatever its letter case."""
    endings = file_endings()
    name_of = {squash(name): name for name in endings}
    candidates: dict[str, list[Path]] = {}
    strays = []
    for path in sorted(folder.iterdir()):
        stem, ending = _split(path)
        name = name_of.get(squash(stem))
        if path.name.startswith((".", "~")) or path.is_dir():
            continue
        if name and ending in endings[name]:
            candidates.setdefault(name, []).append(path)
        else:
            strays.append(path)
    files = {}
    for name, paths in candidates.items():
        first, *rest = sorted(paths, key=lambda path: endings[name].index(_split(path)[1]))
        files[name] = first
        if rest and _split(rest[0])[1] == _split(first)[1]:
            faults.append(Fault(first.name, None, None, f"{rest[0].name} is there too. Keep one of the two."))
        elif rest:
            warnings.warn(f"{first.name} is read, and {rest[0].name} is not.", JccopfWarning, stacklevel=3)
    faults += _stray_faults(strays[:200], files)
    return files


def _read_settings(draft: CaseDraft, path: Path) -> None:
    document = draft.attempt(partial(read_toml, versioned=False), path)
    if document is not None:
        number = format_number(document)
        if number is None:
            draft.attempt(require_format, number, path.name)
        else:
            require_format(number, path.name)  # at once: a newer format's tables would only give false faults
        draft.settings = read_settings({"name": path.resolve().parent.name} | document, path.name, draft.faults)


def _read_table(name: str, path: Path | None) -> Table:
    if path is None:
        return Table.empty(f"{name}.csv")
    if name in ELEMENTS:
        table = read_table(path, column_names(ELEMENTS[name]), MOST_TABLE_BYTES)
    else:
        table = read_table(path, ["period"])
    if not table.columns:
        warnings.warn(f"{path.name} is empty: it has not even a header.", JccopfWarning, stacklevel=2)
    return table


def _read_histories(draft: CaseDraft, files: dict[str, Path], series_format: SeriesFormat | None) -> None:
    read = partial(read_history, series_format=series_format)
    if "history" in files:
        draft.histories["history"] = draft.attempt(read, files["history"])
    if "holdout" in files:
        # With no farms, a holdout may hold just the profiles that a rolling run follows.
        read_plain = partial(as_history, need="any", series_format=series_format, actuals_of=())
        draft.histories["holdout"] = draft.attempt(read if "wind_farms" in files else read_plain, files["holdout"])
    pair = [files[name] for name in ("forecasts", "actuals") if name in files]
    if len(pair) == 2 and "history" not in files:
        draft.histories["history"] = draft.attempt(read, *pair)
    elif pair:
        cause = "a history is either one history file, or a file of forecasts and one of actuals"
        warnings.warn(f"Not read: {', '.join(path.name for path in pair)}; {cause}.", JccopfWarning, stacklevel=3)


def read_case(folder: StrPath, *, series_format: SeriesFormat | None = None) -> Case:
    """Read and check a case folder. One `InputError` lists all its faults. `series_format` is for its histories.

    Of several files for one table, the first of .csv, .parquet and .xlsx is read, with a warning. A title may take 100
    rows. Columns called name, label, notes, comment, remarks, description or source, or starting with #, are not read.
    A reference may differ from its id in letter case, but the ends of lines name the buses, and are taken as they are.
    """
    folder = as_path(folder)
    if folder.is_file() and folder.name.lower() == "case.toml":
        folder = folder.parent
    if not folder.exists():
        raise missing(folder, "folder")
    if not folder.is_dir():
        raise file_error(str(folder), "a case is a folder, and this is a file.")
    draft = CaseDraft()
    files = _find_files(folder, draft.faults)
    if "case" in files:
        _read_settings(draft, files["case"])
    elif not files.keys() & ELEMENTS.keys() or (folder / "case" / "case.toml").exists():
        inner = f" There is one in {folder / 'case'}." if (folder / "case" / "case.toml").exists() else ""
        raise file_error(str(folder), f"this is not a case: it has no case.toml.{inner}")
    else:
        draft.faults.append(
            Fault("case.toml", None, None, "it is missing. It gives format, name, periods and period_hours.")
        )
    draft.tables = {name: draft.attempt(_read_table, name, files.get(name)) for name in all_tables()}
    _read_histories(draft, files, series_format)
    if "mixture" in files:
        draft.mixture = draft.attempt(read_mixture, files["mixture"])
        draft.mixture_file = files["mixture"].name
    return with_record_defaults(finished(draft), folder)


def as_case(case: Case | StrPath) -> Case:
    """A checked copy of a case, or the case in a folder."""
    return read_case(case) if isinstance(case, str | os.PathLike) else checked(case)
