import numpy as np
import pytest
import scipy.sparse as sp
from judge import assert_holds, solve_ready
from small_cases import short, with_rows

from jccopf.backends import DEFAULT_BACKEND, through_cvxpy
from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import StandardForm
from jccopf.chance.extremes import Quantiles
from jccopf.clock import Clock
from jccopf.dispatch import dispatcher
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.errors import InputError
from jccopf.options import Options


def test_a_hessian_may_list_its_entries_in_any_order():
    hessian, free = sp.csc_array(([1.0, 2, 2, 1], [1, 0, 1, 0], [0, 2, 4])), np.full(2, 100.0)
    qp = StandardForm(hessian, np.array([-3.0, -3]), sp.csr_array((0, 2)), np.zeros(0), 0, -free, free)
    assert DEFAULT_BACKEND.solve(qp, Stopping(1e-8, 1e-8, Clock())).x == pytest.approx([1, 1])


@pytest.mark.parametrize("solver", ["clarabel", "HiGHS", "osqp"])
def test_other_solvers_reach_the_same_cost(solver):
    case = short(periods=3)
    result = solve_ready(case, solver=solver)
    assert_holds(result)
    assert result.summary["solver"] == solver.lower()
    assert result.summary["notes"] == []
    assert result.cost == pytest.approx(solve_ready(case).cost, rel=1e-4)


def test_one_model_serves_window_after_window():
    first, point = short(first=0), None
    reused = Dispatcher(first, first.mixture.variables, Options())
    for hour in range(0, 18, 3):
        case = short(first=hour)
        result, point = reused.solve(case, Quantiles(case.mixture, 0.05), point and point.shifted(6, 3))
        assert result.cost == pytest.approx(solve_ready(case).cost, rel=2e-5)


def test_a_point_that_breaks_the_exact_model_is_never_called_solved(monkeypatch):
    honest = dispatcher.schedule_at

    def off_by_a_little(*arguments, **options):
        schedule, asked = honest(*arguments, **options)
        schedule["gas_nodes"]["pressure_bar"][0, 1] += 1e-3
        return schedule, asked

    monkeypatch.setattr(dispatcher, "schedule_at", off_by_a_little)
    result = solve_ready(short())
    assert (result.status, result.cost) == ("not_converged", None)
    assert "weymouth" in str(result)


def test_a_case_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(dispatcher, "MOST_ELEMENT_PERIODS", 100)
    with pytest.raises(InputError, match="periods times elements"):
        solve_ready(short())


def test_a_solver_that_fails_is_stood_in_for_and_named(monkeypatch):
    monkeypatch.setitem(through_cvxpy.OPTIONS, "clarabel", {"max_iter": 1})
    result = solve_ready(short(), solver="clarabel")
    assert_holds(result)
    assert result.summary["notes"] == ["clarabel gave no answer to a QP, so piqp stood in."]


@pytest.mark.slow
def test_highs_does_not_cycle_for_ever():
    assert_holds(solve_ready(short(periods=24, first=0), solver="highs"))


def test_scip_is_for_ccp():
    with pytest.raises(InputError, match="no multipliers"):
        solve_ready(short(), solver="scip")


def test_later_windows_reuse_the_first_one_s_structure(monkeypatch):
    from jccopf.program import structure

    first = short(first=0)
    reused = Dispatcher(first, first.mixture.variables, Options())
    point = reused.solve(first, Quantiles(first.mixture, 0.05)).point
    monkeypatch.setattr(structure._Pattern, "__init__", lambda *_: pytest.fail("a pattern was worked out again"))
    later = short(first=9).replace(commitment={"ocgt": [0, 0, 0, 1, 1, 1]})
    result, _ = reused.solve(later, Quantiles(later.mixture, 0.1), point)
    monkeypatch.undo()
    assert result.cost == pytest.approx(solve_ready(later, epsilon=0.1).cost, rel=1e-4)


def test_a_cost_of_next_to_nothing_does_not_set_the_scale():
    case = short(2)
    free = [{"id": f"hydro{n}", "bus": "b1", "p_max_mw": 1, "cost_1": 1e-10, "participation": 1} for n in range(40)]
    result = solve_ready(with_rows(case, generators=free))
    assert_holds(result)
    assert result.summary["notes"] == []


def test_constraints_that_need_binaries_are_refused():
    import cvxpy as cp

    def on_a_grid(model):
        model.constrain(cp.FiniteSet(model.column("generators", "p_mw", "coal"), [100, 300, 500]))

    with pytest.raises(InputError, match="integer variables"):
        solve_ready(short(2), extend=on_a_grid)
