import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from error_checks import total_moments

from jccopf import backtest, read_mixture
from jccopf.cli.main import main
from jccopf.uncertainty.runtime import cache_folder


@pytest.fixture
def files(model, history, holdout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history.write("history.csv")
    holdout.select(slice(3000)).write("holdout.csv")
    model.save("model.json")
    return tmp_path


@pytest.mark.slow
def test_another_process_fits_the_very_same_model_and_compiles_nothing_again(files):
    command = [sys.executable, "-m", "jccopf", "fit", "history.csv", "--out", "again.json", "--json"]
    settings = os.environ | {"PYTHONHASHSEED": "7", "JAX_LOG_COMPILES": "1"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["rows"] == 6000
    assert (files / "again.json").read_text() == (files / "model.json").read_text()
    if cache_folder() is not None:
        for stage in ("jit__block", "jit_fit_all", "jit__adam_steps"):
            assert f"cache hit for '{stage}'" in done.stderr


def test_predict_keeps_the_rows_in_order_and_never_reads_actuals(files, model):
    rows = ["time,south_forecast,north_forecast,north_actual", "2030-01-01T05:00,3,5,tbd", "2030-01-01T01:00,60,100,"]
    (files / "next.csv").write_text("\n".join(rows))
    assert main(["predict", "model.json", "next.csv", "--out", "mixture.json"]) == 0
    times = pd.to_datetime(["2030-01-01T05:00", "2030-01-01T01:00"])
    expected = model.predict(pd.DataFrame([[5, 3], [100, 60]], times))
    np.testing.assert_allclose(total_moments(read_mixture("mixture.json")), total_moments(expected))


def test_backtest_prints_a_table_or_json(files, model, capsys):
    expected = backtest(model, "holdout.csv", epsilon=0.05)
    assert main(["backtest", "model.json", "holdout.csv", "--epsilon", "0.05", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rates"] == expected.rates.to_dict("records")
    for _ in range(2):
        assert main(["backtest", "model.json", "holdout.csv", "--plot", "plot.svg"]) == 0
    assert "promised" in (files / "plot.svg").read_text()
    (files / "plot.svg").write_text("<svg/>")
    assert main(["backtest", "model.json", "holdout.csv", "--plot", "plot.svg"]) == 2
    assert (files / "plot.svg").read_text() == "<svg/>"
    assert f"5%  shortfall  {expected.rates['rate'][0]:.1%}" in capsys.readouterr().out


def test_fit_says_what_it_dropped_and_when_the_history_is_short(files, capsys):
    words = "fit history.csv --out gaussian.json --kind gaussian --capacity north=180 --epsilon 0.001"
    assert main(words.split()) == 0
    printed = capsys.readouterr()
    assert "above capacity" in printed.out
    assert "too short for epsilon = 0.001" in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit history.csv --out history.csv", "history.csv"),
        ("fit missing.csv --out new.json", "missing.csv"),
        ("fit history.csv --out new.json --capacity 200", "an equals sign"),
        ("fit history.csv --out new.json --epsilon 5", "For 5%, write 0.05"),
        ("predict model.json holdout.csv --out model.json", "model.json"),
        ("predict holdout.csv model.json --out new.json", "holdout.csv"),
        ("backtest model.json holdout.csv --plot plot.txt", ".png, .svg or .pdf"),
        ("backtest model.json model.json", "model.json"),
    ],
)
def test_bad_input_exits_2_and_changes_no_file(files, capsys, words, message):
    before = {path: path.read_bytes() for path in files.iterdir()}
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in files.iterdir()} == before
