"""The commitment's search on a case that it cannot finish: its work limit, its time limit, and Ctrl-C."""

import _thread

import highspy
import numpy as np
import pytest

import jccopf
from jccopf.dispatch.commitment import search


def nearly_fixed_units(count=24, periods=6):
    """Each unit has a range of 4 MW, so that meeting the load is a subset-sum problem."""
    random = np.random.default_rng(3)
    size = random.uniform(60, 140, count)
    units = {"id": [f"u{k}" for k in range(count)], "bus": "a", "p_max_mw": size, "p_min_mw": size - 4}
    units |= {"cost_1": random.uniform(30, 31, count), "start_cost": 80.0, "min_up_h": 2, "min_down_h": 2}
    return jccopf.make_case(
        periods=periods,
        generators=units,
        loads=[{"id": "town", "bus": "a", "p_mw": 50 * count, "profile": "day"}],
        profiles={"day": random.uniform(0.6, 1.2, periods)},
    )


def test_a_search_that_runs_out_of_work_ends_alike_twice_and_reports_its_gap(monkeypatch):
    monkeypatch.setattr(search, "_WORK_OF_POLISHING", 5e7)
    first, second = (jccopf.commit(nearly_fixed_units(), gap=0) for _ in range(2))
    assert first.status == "solved"
    assert first.on.equals(second.on) and first.summary["milp_bound"] == second.summary["milp_bound"]
    assert first.summary["gap"] == pytest.approx(1 - first.summary["milp_bound"] / first.cost)
    assert first.summary["gap"] > 1e-5 and "a cheaper commitment may exist" in str(first)


def test_no_work_left_is_not_taken_for_infeasible(monkeypatch):
    monkeypatch.setattr(search, "_WORK_OF_FINDING", 0)
    monkeypatch.setattr(search.Search, "_dive", lambda *_: search.MilpAnswer("not_converged"))
    assert jccopf.commit(nearly_fixed_units()).status == "not_converged"


def test_each_dispatch_gets_only_the_time_that_is_left(monkeypatch):
    solve, limits = search.Dispatcher.solve, []

    def recording(*arguments, clock):
        limits.append(clock.limit)
        return solve(*arguments, clock=clock)

    monkeypatch.setattr(search.Dispatcher, "solve", recording)
    assert jccopf.commit(nearly_fixed_units(), gap=0.05, time_limit=1e6).status == "solved"
    assert limits and all(limit < 1e6 for limit in limits)


def test_ctrl_c_stops_branch_and_cut(monkeypatch):
    run, searches = highspy.Highs.run, []

    def interrupted(highs):
        if highs.cbMipInterrupt.callbacks:
            searches.append(highs)
            _thread.interrupt_main()
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jccopf.commit(nearly_fixed_units(), gap=0)
    assert len(searches) == 1


def test_twins_part_where_only_their_pooled_ramps_serve_the_load(monkeypatch):
    """Together the twins could rise to 45 MW. But one must stop next, from 10 MW, and the other reaches only 25."""
    monkeypatch.setattr(search, "_FEW_BINARIES", 0)
    monkeypatch.delattr(search.Search, "_branch_and_cut")  # which a very large fleet cannot afford
    twin = {"bus": "a", "p_min_mw": 10, "p_max_mw": 100, "cost_1": 10, "ramp_up_mw_per_h": 15, "stop_max_mw": 10}
    peaker = {"id": "peaker", "bus": "a", "p_min_mw": 5, "p_max_mw": 50, "cost_0": 500, "cost_1": 50, "p_start_mw": 0}
    case = jccopf.make_case(
        periods=2,
        generators=[*(twin | {"id": name, "p_start_mw": 10} for name in "xy"), peaker],
        loads=[{"id": "town", "bus": "a", "p_mw": 1, "profile": "day"}],
        profiles={"day": [45, 15]},
    )
    assert jccopf.commit(case).cost == pytest.approx(35 * 10 + 500 + 10 * 50 + 15 * 10, abs=0.01)
