"""Carriers, emissions, dates, starts and ties, in summaries and on the page."""

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.result.comparison import COLUMNS, PolicyOutcome, compared

SUN = [0, 20, 40, 10]
TIMES = pd.date_range("2024-03-09T22:00", periods=4, freq="h")


@pytest.fixture(scope="module")
def case():
    coal = {"id": "base", "p_max_mw": 100, "cost_1": 20, "carrier": "coal", "co2_t_per_mwh": 1.0}
    gas = {"id": "peak", "p_max_mw": 100, "cost_1": 50, "carrier": "gas", "co2_t_per_mwh": 0.5, "start_cost": 700}
    return jccopf.make_case(
        periods=4,
        start=TIMES[0].isoformat(),
        generators=[coal | {"bus": "b"}, gas | {"bus": "b"}],
        loads=[{"id": "town", "bus": "b", "p_mw": 100, "profile": "shape"}],
        wind_farms=[{"id": "roof_pv", "bus": "b", "capacity_mw": 50}],
        profiles={"shape": [0.8, 1.5, 1.6, 1.4], "roof_pv": SUN},
        commitment={"peak": [0, 1, 1, 1]},
        mixture=jccopf.Mixture.certain(4, ["roof_pv"]),
    )


def test_a_result_has_emissions_and_its_page_counts_the_starts(case, page_of):
    result = jccopf.solve(case)
    assert result.summary["co2_by_carrier_t"] == pytest.approx({"coal": 380, "gas": 40}, abs=1e-3)
    assert "420 t of CO2" in str(result)
    page = page_of(result)
    assert f"${380 * 20 + 80 * 50 + 700:,}" in page.texts
    assert {"coal", "gas", "PV", "PV spilled", "420 t"} <= set(page.texts)
    assert "wind" not in page.text.lower().replace("window", "")


def test_the_axes_have_dates(case):
    axes = jccopf.plot(jccopf.solve(case)).axes[0]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["22:00", "23:00", "10 Mar", "01:00"]
    assert axes.get_xticks().tolist() == [0.5, 1.5, 2.5, 3.5]
    assert axes.get_xlabel() == "from 9 Mar 2024"


def test_a_run_emits_what_was_settled(case, page_of):
    series = pd.DataFrame({"time": TIMES, "roof_pv_forecast": SUN, "roof_pv_actual": [0, 10, 40, 10]})
    run = jccopf.roll(case, series, step=4, windows=1)
    assert run.summary["co2_t"] == pytest.approx(425, abs=1e-3)
    assert run.realised.summary["co2_t"] == pytest.approx(425, abs=1e-3)
    assert {"425 t", "10 Mar", f"${380 * 20 + 90 * 50 + 700:,}"} <= set(page_of(run).texts)


@pytest.mark.parametrize(("days", "lead", "is_called"), [(8, 50, True), (8, 0.1, False), (2, 50, False)])
def test_a_policy_is_called_cheapest_only_where_the_interval_says_so(page_of, days, lead, is_called):
    costs = {"chance": np.full(days, 100.0), "rule": 100 + lead + np.linspace(-10, 10, days)}
    outcomes = {}
    for policy, cost in costs.items():
        periods = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=days), "realised_cost": cost})
        amounts = ("unserved_mwh", "shed_gas_t", "spill_mwh", "reserve_up_mw", "reserve_down_mw")
        row = dict.fromkeys(list(COLUMNS)[1:-1], 0) | {"status": "solved", "realised_cost": cost.sum()}
        outcomes[policy] = PolicyOutcome(row, periods.assign(**dict.fromkeys(amounts, 0.0)))
    facts = {"case": "two", "period_hours": 24, "start": "2024-01-01T00:00", "settle": "ramps"}
    text = page_of(compared(outcomes, facts, 0)).text
    assert ("Cheapest" in text, "Too close to call" in text) == (is_called, not is_called)
