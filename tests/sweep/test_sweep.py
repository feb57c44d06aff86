import contextlib
import json
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from dask_cluster import loopback_cluster
from scipy.stats import norm

import jccopf
from jccopf.cli.main import main
from jccopf.sweep.plan import read_plan
from jccopf.sweep.tasks import FitKey, training_history

DAY = "2024-07-05"


@pytest.fixture(scope="module")
def case():
    demo = jccopf.demo_case()
    first = slice(4)
    history, holdout = demo.history.select(slice(600)), demo.holdout.select(slice(200))
    parts = {"profiles": demo.profiles[first], "commitment": None, "mixture": demo.mixture.select(first)}
    return demo.replace(periods=4, curtailment="fixed", history=history, holdout=holdout, **parts)


@pytest.fixture
def sweep(case, tmp_path):
    """Runs a plan on the case, and gives the exit status and the table."""
    case.write(tmp_path / "case")

    def run(plan, *options):
        (tmp_path / "plan.toml").write_text(f'cases = ["case"]\n{plan}')
        status = main(["sweep", tmp_path / "plan.toml", "--out", tmp_path / "out", *(options or ["--workers", "0"])])
        return status, pd.read_csv(tmp_path / "out" / "runs.csv")

    return run


def logged(tmp_path):
    path = tmp_path / "out" / "finished.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def test_each_row_is_what_solve_gives(sweep, case):
    status, table = sweep('error_models = ["mixture", "gaussian", "robust", "scenario:5"]\nepsilon = [0.1, 0.05]')
    assert status == 0 and len(table) == 8 and table["run"].is_unique
    options = {
        "mixture": {"mixture": case.mixture},
        "gaussian": {"error_model": "gaussian"},
        "robust": {"uncertainty": "robust"},
        "scenario:5": {"uncertainty": "scenario", "scenarios": 5},
    }
    for row in table.itertuples():
        assert row.cost == pytest.approx(jccopf.solve(case, row.epsilon, **options[row.error_model]).cost, rel=1e-9)
    row = table.query("error_model == 'gaussian'").iloc[0]
    distances = np.linalg.norm(case.holdout.forecast - case.profiles[["wind1", "wind2"]].to_numpy()[:, None], axis=2)
    shortfall = -case.holdout.errors.sum(axis=1)[np.argsort(distances)[:, :100]]
    assert row["evaluated_on"] == "holdout"
    assert row["reserve_up_rate"] == pytest.approx(np.mean(shortfall > row["mean_reserve_up_mw"]))


def test_a_day_brings_its_forecasts_and_learns_only_from_the_rows_before_it(sweep, case):
    _, table = sweep(f'error_model = "gaussian"\ndays = [{DAY}, "2024-01-02T00:00"]')
    day = case.holdout.select(slice(72, 76))
    profiles = case.profiles.assign(wind1=day.forecast[:, 0], wind2=day.forecast[:, 1])
    assert table["cost"][0] == pytest.approx(jccopf.solve(case.replace(profiles=profiles), error_model="gaussian").cost)
    assert table["reserve_up_rate"][0] == np.mean(-day.errors.sum(axis=1) > table["mean_reserve_up_mw"][0])
    total = case.history.errors[:24].sum(axis=1)
    assert table["mean_reserve_up_mw"][1] == pytest.approx(norm.ppf(0.95) * total.std() - total.mean(), rel=1e-6)


def test_a_day_that_borrows_later_rows_is_still_kept_out_of_its_fit(sweep, case):
    _, table = sweep('error_model = "gaussian"\nday = "2024-01-02T00:00"\nlater_history = "borrow"')
    total = np.delete(case.history.errors, range(24, 28), axis=0).sum(axis=1)
    assert table["mean_reserve_up_mw"][0] == pytest.approx(norm.ppf(0.95) * total.std() - total.mean(), rel=1e-6)


def test_samples_are_nested_and_follow_the_seed(case):
    def times(samples, seed, whole=False):
        return set(training_history(case, FitKey("case", "gaussian", samples, seed, None, False), whole).time)

    small, large, other = times(50, 1), times(200, 1), times(50, 2)
    assert (len(small), len(large)) == (50, 200) and small < large and small != other
    assert len(times(20, 0, whole=True)) == 80


def test_finished_runs_are_not_redone_and_a_failure_stops_nothing(sweep, case, tmp_path):
    plan = 'error_model = "gaussian"\nsamples = [5000, 100]\n'
    status, first = sweep(plan)
    assert status == 3 and first["status"].tolist() == ["error", "solved"]
    assert "has 600 periods" in first["message"][0]
    with (tmp_path / "out" / "finished.jsonl").open("a") as file:
        file.write('{"format": 1, "run": "cut sh')
    _, second = sweep(plan + "seeds = [0, 1]")
    assert second["seconds"][2] == first["seconds"][1] and len(second) == 4
    assert [entry["request"]["samples"] for entry in logged(tmp_path)[2:]] == [5000, 5000, 100]

    case.replace(wells=case.wells.assign(cost=300)).write(tmp_path / "case")
    assert sweep(plan)[1]["cost"][1] > first["cost"][1]


BAD_PLANS = {
    "names no case": "epsilon = 0.05",
    "Did you mean 'epsilon'": 'case = "demo"\nepsilom = 0.05',
    "give 0.05": 'case = "demo"\nepsilon = [0.05, 5]',
    "number without quotes": 'case = "demo"\nepsilon = "5%"',
    "Did you mean 'gaussian'": 'case = "demo"\nerror_model = "gausian"',
    "after gaussian comes no number": 'case = "demo"\nerror_model = "gaussian:2"',
    "an empty list": 'case = "demo"\nseeds = []',
    "given twice": 'case = "demo"\nseeds = 1\nseed = 2',
    "a time such as": 'case = "demo"\ndays = ["1/2/2020"]',
    "no such": 'case = "nowhere"',
    "Upgrade jccopf": 'format = 2\ncase = "demo"',
    "the most is 100,000": f'case = "demo"\nseeds = {list(range(400))}\nsamples = {list(range(10, 400))}',
}


@pytest.mark.parametrize("message", BAD_PLANS)
def test_a_bad_plan_is_named(tmp_path, message):
    (tmp_path / "plan.toml").write_text(BAD_PLANS[message])
    with pytest.raises(jccopf.InputError, match=message):
        read_plan(tmp_path / "plan.toml")


@pytest.mark.skipif(os.name == "nt", reason="sends SIGKILL")
@pytest.mark.parametrize("place", ["cores", "dask"])
@pytest.mark.slow
def test_a_worker_that_is_killed_midway_loses_and_doubles_nothing(sweep, tmp_path, place):
    import psutil

    plan, killed = 'error_model = "gaussian"\nepsilon = [0.2, 0.15, 0.1, 0.05]\nseeds = [0, 1, 2, 3, 4, 5]', []

    def kill_one():
        while not (done := logged(tmp_path)):
            time.sleep(0.005)
        (tmp_path / "case").rename(tmp_path / "moved")  # no worker may need the files
        pid = int(done[0]["outcomes"]["worker"].rpartition(":")[2])
        assert pid in [child.pid for child in psutil.Process().children(recursive=True)]
        os.kill(pid, signal.SIGKILL)
        killed.append(len(logged(tmp_path)))

    with contextlib.ExitStack() as stack:
        options = ["--workers", "2"]
        if place == "dask":
            options = ["--scheduler", stack.enter_context(loopback_cluster(2)).scheduler_address]
        threading.Thread(target=kill_one, daemon=True).start()
        status, table = sweep(plan, *options)
    assert status == 0 and 0 < killed[0] < 24
    assert sorted(entry["run"] for entry in logged(tmp_path)) == sorted(table["run"]) and table["run"].nunique() == 24
    assert table["worker"].nunique() > 1
    assert table.groupby("epsilon")["cost"].agg(np.ptp).max() < 1e-6


def test_a_plan_scales_load_wind_and_prices(sweep, case):
    scales = "load_scale = [0.94, 0.96, 0.98, 1]\nwind_scale = [0.8, 1]\ngas_price_scales = [1, 1.5]"
    status, table = sweep(f'error_model = "mixture"\nepsilon = [0.1, 0.05]\n{scales}')
    assert status == 0 and len(table) == 32 and table["run"].is_unique
    for row in table[1::6].itertuples():
        scaled = jccopf.scale_case(case, load=row.load_scale, wind=row.wind_scale, gas_price=row.gas_price_scale)
        assert row.cost == pytest.approx(jccopf.solve(scaled, row.epsilon, scaled.mixture).cost, rel=1e-4)
    assert table["iterations"][1::2].sum() < table["iterations"][::2].sum()
