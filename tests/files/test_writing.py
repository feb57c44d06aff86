import csv
import errno
import json
import os
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jccopf import InputError, JccopfWarning
from jccopf.files.atomic import atomic_file
from jccopf.files.documents import Format, read_archive, read_json, read_toml, write_archive, write_json
from jccopf.files.folders import MARKER, REPORT_OPENING, folder_kind, growing_folder, replacing_folder
from jccopf.files.own_tables import read_own_table, write_table


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MARKER)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def write(folder, files, kind="result", **options):
    with replacing_folder(folder, kind, **options) as staging:
        for name, text in files.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


IDS = st.text("=+-@'\",;\n\t 01eNA", min_size=1, max_size=5)


@given(st.lists(st.tuples(IDS, st.floats()), min_size=1, max_size=6))
def test_own_tables_read_back_exactly_and_hold_no_formula(tmp_path, rows):
    frame, path = pd.DataFrame(rows, columns=["id", "value"]), tmp_path / "table.csv"
    write_table(frame, path)
    back = read_own_table(path)
    assert back["id"].tolist() == frame["id"].tolist()
    np.testing.assert_array_equal(back["value"], frame["value"])
    with path.open(newline="") as file:
        for cell, _ in csv.reader(file):
            if cell[0] in "=+-@\t":
                assert np.isfinite(float(cell))


def test_a_failed_write_leaves_the_old_file_and_folder(tmp_path):
    write(tmp_path / "out", {"a.csv": "old"})
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "out" / "a.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), replacing_folder(tmp_path / "out", "result") as staging:
        (staging / "a.csv").write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"out/a.csv": "old"}


@pytest.mark.parametrize("from_within", [False, True])
def test_a_folder_is_replaced_but_what_the_user_added_or_changed_is_kept(tmp_path, monkeypatch, from_within):
    out = tmp_path / "out"
    write(out, {"stale.csv": "1", "edited.csv": "2", "case/a.csv": "3"})
    for name in ("edited.csv", "notes.txt", "case/plot.png", "report.html"):
        (out / name).write_text("mine")
    if from_within:
        monkeypatch.chdir(out)
    with pytest.warns(JccopfWarning, match=r"kept as edited\.csv\.old"):
        write(out, {"edited.csv": "4", "case/a.csv": "5"})
    mine = dict.fromkeys(["edited.csv.old", "notes.txt", "case/plot.png", "report.html"], "mine")
    assert contents(out) == {"edited.csv": "4", "case/a.csv": "5", **mine}
    assert list(tmp_path.iterdir()) == [out]


def test_a_report_of_the_old_content_is_dropped(tmp_path):
    write(tmp_path / "out", {"a.csv": "1"})
    (tmp_path / "out/report.html").write_text(f'{REPORT_OPENING}"1">')
    write(tmp_path / "out", {"a.csv": "2"})
    assert contents(tmp_path / "out") == {"a.csv": "2"}


def test_only_own_output_of_the_same_kind_is_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    write(tmp_path / "case", {"a.csv": "1"}, kind="case")
    before = contents(tmp_path)
    refusals = {
        "": "left alone",
        "case": "holds a case, not a result",
        "thesis.tex": "a file",
        "thesis.tex/x": "a file",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            write(tmp_path / name, {"a.csv": "2"})
    assert contents(tmp_path) == before


def test_a_claimed_folder_grows_in_place(tmp_path):
    with growing_folder(tmp_path / "run", "rolling run") as folder:
        (folder / "windows.csv").write_text("1")
    with growing_folder(tmp_path / "run", "rolling run") as folder:
        assert contents(folder)["windows.csv"] == "1"
    assert folder_kind(tmp_path / "run") == "rolling run"


def test_json_is_strict_and_numbered(tmp_path):
    write_json({"a": np.array([1.5, np.nan]), "b": np.int64(2), "c": (np.inf,)}, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == {"format": 1, "a": [1.5, None], "b": 2, "c": [None]}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_json, '{"format": 2}', "newer than this jccopf reads"),
        (read_json, "{}", "no format number"),
        (read_json, '{"format": 1,\n"a": }', "row 2: this is not valid JSON"),
        (read_json, '{"format": 1, "a": 1, "a": 2}', "given twice"),
        (read_json, "[1]", "one JSON object"),
        (read_toml, 'format = "1"', "without quotes"),
        (read_toml, "format = 1\nperiod_hours = 0,25", "line 2.*decimal point"),
    ],
)
def test_bad_documents(tmp_path, read, text, message):
    (tmp_path / "document").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "document")


@pytest.mark.parametrize(("number", "steps"), [(1, "ab"), (2, "b"), (3, "")])
def test_a_document_goes_through_the_migrations_that_it_lacks(tmp_path, number, steps):
    kind = Format(*(lambda data, step=step: data | {"steps": data["steps"] + step} for step in "ab"))
    write_json({"format": number, "steps": ""}, tmp_path / "a.json")
    assert read_json(tmp_path / "a.json", kind) == {"format": 3, "steps": steps}


def test_an_archive_keeps_its_arrays_exactly(tmp_path):
    arrays = {"array": np.array([[0.1, np.nan, -np.inf]]).T, "none": np.zeros((3, 0), int), "one": np.array(2.5)}
    write_archive({"in": [arrays], "count": np.int64(3)}, tmp_path / "a.npz")
    back = read_archive(tmp_path / "a.npz", Format())
    assert back["count"] == 3
    for name, array in arrays.items():
        np.testing.assert_array_equal(back["in"][0][name], array, strict=True)


def refusing(monkeypatch, method, is_refused):
    real = getattr(Path, method)

    def call(path, *arguments, **keywords):
        if is_refused(path):
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(Path, method, call)


def test_a_folder_is_filled_although_its_parent_cannot_be_written(tmp_path, monkeypatch):
    (out := tmp_path / "out").mkdir()
    refusing(monkeypatch, "mkdir", lambda path: path.parent == tmp_path and not path.exists())
    refusing(monkeypatch, "is_mount", lambda _: True)  # on Windows it raises before Python 3.12
    for text in "12":
        write(out, {"a.csv": text})
        assert contents(tmp_path) == {"out/a.csv": text}


def test_a_folder_that_windows_will_not_rename_is_refilled_or_its_open_file_is_named(tmp_path, monkeypatch):
    out, held = tmp_path / "out", set()
    write(out, {"a.csv": "1", "b.csv": "1"})
    refusing(monkeypatch, "rename", lambda path: path == out or path in held)
    write(out, {"a.csv": "2", "b.csv": "2"})
    held.add(out / "b.csv")
    with pytest.raises(PermissionError) as caught:
        write(out, {"a.csv": "3", "b.csv": "3"})
    assert caught.value.filename == str(out / "b.csv")
    assert contents(tmp_path) == {"out/a.csv": "2", "out/b.csv": "2"} and list(tmp_path.iterdir()) == [out]


def test_a_write_that_fails_midway_names_the_file_as_the_user_knows_it(tmp_path):
    with (
        pytest.raises(OSError, match="File too large") as caught,
        replacing_folder(tmp_path / "out", "result") as staging,
        atomic_file(staging / "case" / "history.csv"),
    ):
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    assert caught.value.filename == str(tmp_path / "out/case/history.csv") and not any(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_with_no_locks_a_folder_still_has_one_writer_and_a_stale_lock_is_named(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    lock = tmp_path / "study" / ".lock"
    with growing_folder(lock.parent, "sweep"):
        holder = lock.read_text()
        with pytest.raises(InputError, match="another sweep is writing"), growing_folder(lock.parent, "sweep"):
            pass
    lock.write_text(holder.replace(socket.gethostname(), "another-computer"))
    with pytest.raises(InputError, match=r"remove .*\.lock"), growing_folder(lock.parent, "sweep"):
        pass
    lock.unlink()
    with growing_folder(lock.parent, "sweep") as folder:
        assert folder == lock.parent
