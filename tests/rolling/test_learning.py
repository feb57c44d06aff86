import contextlib
import functools
import os
import subprocess
import sys
import time
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose
from run_windows import wide
from scipy.stats import norm

import jccopf
from jccopf.rolling.tracks import Background

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")


def untimed(windows):
    return windows.drop(columns=windows.filter(like="seconds").columns)


def gaussian_reserve(errors, weights=None):
    total = errors.sum(axis=1)
    mean = np.average(total, weights=weights)
    return norm.ppf(0.95) * np.sqrt(np.average((total - mean) ** 2, weights=weights)) - mean


@pytest.mark.parametrize("options", [{}, {"history_periods": 50}, {"half_life": 60}])
def test_the_history_grows_slides_or_forgets(learning, demo, options):
    run = jccopf.roll(learning, demo.holdout, 4, error_model="gaussian", **options)
    errors = np.vstack([learning.history.errors, demo.holdout.errors[:3]])[-options.get("history_periods", 603) :]
    weights = 0.5 ** (np.arange(len(errors))[::-1] / options.get("half_life", np.inf))
    assert run.windows["reserve_up_mw"][3] == pytest.approx(gaussian_reserve(errors, weights), rel=1e-6)


@pytest.fixture(scope="module")
def default_run(learning, demo):
    return jccopf.roll(learning, demo.holdout, 8, reproducible=True, refit_every=5)


def test_later_actuals_change_nothing(default_run, learning, series):
    series.loc[3:, ["wind1_actual", "wind2_actual"]] = 77.0
    changed = jccopf.roll(learning, series, 5, reproducible=True, refit_every=5)
    pd.testing.assert_frame_equal(untimed(changed.windows)[:3], untimed(default_run.windows)[:3], check_exact=True)
    assert changed.windows["cost"][3] == default_run.windows["cost"][3]
    assert changed.windows["cost"][4] != default_run.windows["cost"][4]


def test_the_reproducible_mode_refits_at_fixed_windows(default_run):
    assert default_run.windows["refit_window"].tolist() == [1] * 5 + [6] * 3


def test_the_components_are_those_of_the_mixture_in_use(learning, series):
    with jccopf.Roller(learning, reproducible=True) as roller:
        mixture = roller.plan(series).mixture
        assert roller.carry_out(series)["windows"]["components"][0] == np.count_nonzero(mixture.weights, axis=1).max()


@pytest.mark.parametrize("uncertainty", ["deterministic", "rule"])
def test_a_plan_that_needs_no_errors_skips_nothing_to_learn_and_has_no_epsilon(learning, series, uncertainty):
    run = jccopf.roll(learning.replace(history=None), series, 1, uncertainty=uncertainty)
    assert run.windows["time"][0] == series["time"][0] and not run.summary["notes"] and "ε" not in str(run)


def test_the_last_error_corrects_the_schedule_and_shrinks_the_reserve(default_run, learning):
    forecast, planned, actual = (wide(default_run, "variables", name) for name in ("forecast", "planned", "actual"))
    assert (actual - planned).abs().sum().sum() < (actual - forecast).abs().sum().sum()
    assert default_run.windows["reserve_up_mw"].mean() < 0.7 * gaussian_reserve(learning.history.errors)


def test_the_stepper_gives_the_same_run_and_compiles_nothing_anew(default_run, learning, series):
    built, rows = [], []

    def heard(event, *_, **__):
        built.extend([event] * ("compile" in event))

    with jccopf.Roller(learning, reproducible=True, refit_every=5) as roller:
        for window in range(8):
            if window == 2:
                jax.monitoring.register_event_duration_secs_listener(heard)
            roller.plan(series[window : window + 4].drop(columns=["wind1_actual", "wind2_actual"]))
            rows.append(roller.carry_out(series[window : window + 1].filter(regex="time|actual"))["windows"])
    jax.monitoring.unregister_event_duration_listener(heard)
    assert built == []
    pd.testing.assert_frame_equal(untimed(pd.concat(rows, ignore_index=True)), untimed(default_run.windows))


def test_the_default_model_resumes_exactly(default_run, learning, demo, tmp_path):
    for windows in (3, 8):
        run = jccopf.roll(learning, demo.holdout, windows, tmp_path, reproducible=True, refit_every=5)
    pd.testing.assert_frame_equal(untimed(run.windows), untimed(default_run.windows), check_exact=True)


def test_a_fitted_model_stays_as_it_is(learning, series):
    model = jccopf.ErrorModel("gaussian").fit(learning.history)
    run = jccopf.roll(learning, series, 3, error_model=model)
    assert_allclose(run.windows["reserve_up_mw"], gaussian_reserve(learning.history.errors))


def rows_learned(case, series, **options):
    run = jccopf.roll(case, series, 2, error_model="gaussian", **options)
    return run.windows["history_rows"].tolist(), " ".join(run.summary["notes"])


def test_history_after_the_start_is_borrowed_only_when_asked(learning, demo):
    history = demo.history.select(slice(1500))
    case = learning.replace(history=history)
    late, early = history.select(slice(700, 720)), history.select(slice(30, 50))
    assert rows_learned(case, late) == ([700, 701], "")
    rows, note = rows_learned(case, early, later_history="borrow")
    assert rows == [1480, 1481] and "as if they had come before" in note
    assert rows_learned(case, early) == ([30, 31], "")
    assert rows_learned(case, late, later_history="borrow")[0] == [1480, 1481]
    with pytest.raises(jccopf.InputError, match="least to learn from"):
        rows_learned(case, history.select(slice(20)), start="2024-01-01T02:00")


def test_a_series_that_is_all_there_is_starts_later(learning):
    rows, note = rows_learned(learning, learning.history)
    assert rows == [300, 301] and "The run starts at" in note


def test_only_actuals_get_persistence_forecasts(learning, series):
    actuals = series.rename(columns=lambda name: name.removesuffix("_actual"))[["time", "wind1", "wind2"]]
    run = jccopf.roll(learning, actuals, 3, error_model="gaussian")
    assert_allclose(wide(run, "variables", "forecast"), actuals[["wind1", "wind2"]][:3])
    assert_allclose(wide(run, "variables", "actual"), actuals[["wind1", "wind2"]][1:4])
    assert run.summary["settings"]["persistence"] and run.summary["solved"] == 3
    assert run.windows["history_rows"].tolist() == [2390, 2391, 2393]  # 4 leads, less those that pass an end


def test_a_history_of_another_kind_is_adapted_with_a_note(learning, demo):
    issued = jccopf.persistence_forecasts(demo.holdout.select(slice(20)), 4)
    rows, note = rows_learned(learning, issued)
    assert rows == [600, 601] and "without their leads" in note
    quarters = replace(demo.holdout, time=demo.holdout.time[0] + (demo.holdout.time - demo.holdout.time[0]) // 4)
    quick = learning.generators.assign(ramp_up_mw_per_h=2000, ramp_down_mw_per_h=2000)
    rows, note = rows_learned(learning.replace(period_hours=0.25, generators=quick), quarters)
    assert rows == [600, 601] and "last 60 minutes" in note


def answer_of(track):
    deadline = time.monotonic() + 120
    while (found := track.collect()) is None and track.failure is None and time.monotonic() < deadline:
        time.sleep(0.02)
    return found


def test_the_background_track_answers_from_another_process():
    with contextlib.closing(Background()) as track:
        track.submit(functools.partial(int, "7"), 3)
        assert not track.is_free
        assert answer_of(track) == (7, 3) and track.is_free
        track.submit(os.getpid, 4)
        process = psutil.Process(answer_of(track).components)
        assert process.pid != os.getpid()
        track.submit(functools.partial(int, "seven"), 5)
        assert answer_of(track) is None and "ValueError" in track.failure
    assert not process.is_running()


def test_the_background_process_ends_with_a_run_that_is_killed():
    script = (
        "import os, time; from jccopf.rolling.tracks import Background\n"
        "track = Background(); track.submit(os.getpid, 1); print(track._running.result(), flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(600):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    child.kill()
    pytest.fail("the background process lives on")


def test_windows_take_n_from_the_background_and_outlive_it(learning, series, monkeypatch):
    jobs = iter([functools.partial(int, 9), functools.partial(time.sleep, 600)])
    monkeypatch.setattr(jccopf.ErrorModel, "offline_job", lambda *_, **__: next(jobs))
    with jccopf.Roller(learning, error_model="unconditional") as roller:
        track = roller._tracks.offline

        def step():
            assert roller.plan(series).status == "solved"
            return roller.carry_out(series)["windows"].iloc[0]

        first, _ = step(), step()
        track._running.result(120)
        assert first["dirichlet_components"] != 9
        assert step()[["dirichlet_components", "refit_window"]].tolist() == [9, 2]
        assert step()["note"] == ""  # it has not waited for the job that sleeps
        for process in list(track._executor._processes.values()):
            psutil.Process(process.pid).kill()
        track._running.exception(120)
        with pytest.warns(jccopf.JccopfWarning, match="N stays at 9"):
            after = step()
        assert after["dirichlet_components"] == 9 and "background fit failed" in after["note"]


@pytest.mark.slow
def test_the_offline_job_gives_the_same_n_in_the_background(learning):
    job = jccopf.ErrorModel("unconditional").fit(learning.history).offline_job(learning.history)
    with contextlib.closing(Background()) as track:
        track.submit(job, 1)
        assert answer_of(track) == (job(), 1)
