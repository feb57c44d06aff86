"""The exact check must catch a small change to any column."""

import copy

import pytest
from judge import solve_ready
from small_cases import every_element

from jccopf.margins.extremes import Quantiles
from jccopf.margins.margins import Margins
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of
from jccopf.result.schedule import COLUMNS, chance_margins


@pytest.fixture(scope="module")
def result():
    return solve_ready(every_element())


def broken(result, schedule, epsilon=0.05):
    margins = Margins(result.case, Quantiles(result.mixture, epsilon))
    asked = chance_margins(result.case, schedule, margins)
    return broken_rules(worst_breaches(result.case, schedule, asked, margins, free_shares=False))


@pytest.mark.parametrize("change", [-0.01, float("nan")])
@pytest.mark.parametrize(
    ("table", "column"), [(t, c) for t, columns in COLUMNS.items() for c in columns if c != "price"]
)
def test_a_changed_column_breaks_a_rule(result, table, column, change):
    schedule = copy.deepcopy(schedule_of(result))
    schedule[table][column][1, 0] += change
    assert broken(result, schedule)


def test_the_chance_rules_are_checked_at_epsilon(result):
    assert broken(result, schedule_of(result)) == []
    assert set(broken(result, schedule_of(result), 0.04)) == {"reserve chance", "line chance", "storage chance"}
