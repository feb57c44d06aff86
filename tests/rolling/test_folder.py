import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from small_cases import edited

import jccopf
from jccopf.cli.main import main
from jccopf.files.folders import REPORT_OPENING, growing_folder
from jccopf.result.run import KIND
from jccopf.result.run_layout import run_tables


def assert_same(one, other):
    for table in run_tables():
        frames = [getattr(run, table) for run in (one, other)]
        pd.testing.assert_frame_equal(*(frame.filter(regex="^(?!.*seconds)") for frame in frames), check_exact=True)


@pytest.fixture(scope="module")
def whole(ready, demo):
    return jccopf.roll(ready, demo.holdout, 30)


@pytest.fixture(scope="module")
def begun(ready, demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    jccopf.roll(ready, demo.holdout.select(slice(10)), 3, folder)
    return folder


@pytest.fixture
def folder(begun, tmp_path):
    return shutil.copytree(begun, tmp_path / "run")


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_result(ready, series, whole, tmp_path, capsys):
    ready.write(tmp_path / "case")
    series.to_csv(tmp_path / "series.csv", index=False)
    out = tmp_path / "run"
    words = ["roll", f"{tmp_path}/case", "--series", f"{tmp_path}/series.csv", "--windows", "30", "--out", str(out)]
    with subprocess.Popen([sys.executable, "-m", "jccopf", *words, "--quiet"]) as process:
        while not (out / "summary.json").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert 0 < len(jccopf.read_run(out).windows) < 30
    for name in ("windows", "violations"):  # as if it had been killed while it wrote
        with (out / f"{name}.csv").open("a") as file:
            file.write("29,2024-07")

    assert main([*words, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["windows"], summary["status"], summary["finished"]) == (30, "solved", True)
    assert summary == json.loads((out / "summary.json").read_text())
    assert_same(jccopf.read_run(out), whole)
    assert {"window", "status", "cost", "seconds"} <= set(pd.read_csv(out / "windows.csv"))


def test_a_longer_run_on_a_longer_series_keeps_what_is_done(ready, series, folder, whole):
    before = (folder / "windows.csv").read_bytes()
    (folder / "report.html").write_text(REPORT_OPENING)
    assert len(jccopf.roll(ready, series, 2, folder).windows) == 3
    run = jccopf.roll(ready, series, 6, folder)
    assert (folder / "windows.csv").read_bytes().startswith(before) and not (folder / "report.html").exists()
    assert run.windows["cost"].tolist() == whole.windows["cost"][:6].tolist()


@pytest.mark.parametrize("what", ["epsilon = 0.05, not 0.1", "another case", "a series that differs", "start = "])
def test_other_inputs_are_refused_and_the_run_is_left_alone(ready, series, folder, what):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    case = edited(ready, "wells", "w1", cost=171) if "case" in what else ready
    series.loc[1, "wind1_actual"] += "series" in what
    options = {"epsilon": 0.1} if "epsilon" in what else {"start": series["time"][1]} if "start" in what else {}
    with pytest.raises(jccopf.InputError, match=what):
        jccopf.roll(case, series, 6, folder, **options)
    assert before == {path: path.read_bytes() for path in before}


def test_a_table_that_the_user_changed_is_not_cut(ready, series, folder):
    edited_text = (folder / "windows.csv").read_text().replace(",", ";") + "my note\n"
    (folder / "windows.csv").write_text(edited_text)
    with pytest.raises(jccopf.InputError, match="it was changed or removed"):
        jccopf.roll(ready, series, 6, folder)
    assert (folder / "windows.csv").read_text() == edited_text


@pytest.mark.parametrize("damage", ["damaged", "missing", "Upgrade jccopf"])
def test_a_state_that_cannot_be_read_is_named(ready, series, folder, damage):
    state = folder / "state.npz"
    if damage == "missing":
        state.unlink()
    elif damage == "damaged":
        state.write_bytes(state.read_bytes()[:500])
    else:
        np.savez(state, header=np.frombuffer(b'{"format": 99}', np.uint8), data=np.zeros(0))
    with pytest.raises(jccopf.InputError, match=damage):
        jccopf.roll(ready, series, 6, folder)


def test_a_folder_in_use_or_of_the_users_is_refused(ready, series, folder, tmp_path):
    with growing_folder(folder, KIND), pytest.raises(jccopf.InputError, match="writing here now"):
        jccopf.roll(ready, series, 6, folder)
    with pytest.raises(jccopf.InputError, match="left alone"):
        jccopf.roll(ready, series, 6, tmp_path)
    with pytest.raises(jccopf.InputError, match="not a rolling run"):
        jccopf.read_run(tmp_path)
