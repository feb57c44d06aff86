"""The ccp method against the checker, against sqp and against optima worked out by hand."""

import functools

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from judge import assert_holds, solve_ready
from programs import optimum_of
from small_cases import SMALL_CASES, edited, every_element, short, with_rows
from two_nodes import ANY, BACKWARD, FORWARD, HIGH, LOW, two_nodes

import jccopf
from jccopf import CcpSettings
from jccopf.backends import gurobi
from jccopf.backends.through_cvxpy import MixedIntegerSolver
from jccopf.chance.extremes import Quantiles
from jccopf.dispatch.dispatcher import Dispatcher
from jccopf.methods import ccp, sqp
from jccopf.methods.ccp_model import CcpModel
from jccopf.methods.iterate import Iterate
from jccopf.methods.ranges import QuadraticEqualities, proved_ranges
from jccopf.options import Options

# Where waste pays or pipes are full, the rounds end at another local optimum than sqp's.
DEARER = {"must_run_well": 0.02, "shedding_and_spill": 0.005}


def by_ccp(case, solver=None, **settings):
    return solve_ready(case, method="ccp", solver=solver, ccp=CcpSettings(**settings))


@functools.cache
def both(name):
    case = SMALL_CASES[name]()
    # SCIP would take most of the suite's time over this one.
    return solve_ready(case, certify=True), by_ccp(case, "clarabel" if name == "shedding_and_spill" else None)


@pytest.mark.parametrize("name", SMALL_CASES)
@pytest.mark.slow
def test_every_small_case_is_solved_at_the_cost_of_sqp(name):
    by_sqp, result = both(name)
    assert_holds(result)
    assert result.cost == pytest.approx(by_sqp.cost, rel=DEARER.get(name, 2e-4))
    assert result.summary["ccp"]["ended_by"] == "converged"
    assert max(by_sqp.summary["lower_bound"], result.summary["lower_bound"]) < min(by_sqp.cost, result.cost)


@pytest.mark.parametrize("name", ["short", "two_islands", "quarter_hours", "start_values", "no_gas", "reversing_pipe"])
def test_prices_are_those_of_sqp(name):
    for table in ("buses", "gas_nodes"):
        theirs, ours = (getattr(result, table).price.to_numpy() for result in both(name))
        assert ours == pytest.approx(theirs, rel=0.01, abs=0.05)


def test_the_rounds_follow_algorithm_2():
    settings = {"rho": 0.01, "kappa": 3, "rho_max": 5, "cost_tolerance": 0.5, "slack_tolerance": 1e-7}
    result = by_ccp(
        SMALL_CASES["reversing_pipe"]().replace(curtailment="fixed"), "clarabel", max_rounds=200, **settings
    )
    assert_holds(result)
    rounds = result.rounds
    assert rounds["round"].tolist() == list(range(len(rounds)))
    assert rounds.rho.tolist() == pytest.approx([0, *np.minimum(0.01 * 3.0 ** np.arange(len(rounds) - 1), 5)])
    may_stop = (rounds.penalised_cost.diff().abs() <= 0.5) & (rounds.slack <= 1e-7)
    assert may_stop.tolist() == [False] * (len(rounds) - 1) + [True]
    assert rounds.gap.iloc[0] > 0.01 > 1e-6 > rounds.gap.iloc[-1]
    assert rounds.cost.iloc[-1] == pytest.approx(result.cost, rel=1e-7)
    assert not result.summary["ccp"]["polished"]


@pytest.mark.parametrize("solver", ["scip", "clarabel"])
def test_nothing_comes_from_sqp(monkeypatch, solver):
    case = SMALL_CASES["reversing_pipe"]()
    expected = solve_ready(case).cost
    monkeypatch.setattr(sqp.Sqp, "__call__", lambda *_: pytest.fail("sqp was called"))
    assert by_ccp(case, solver).cost == pytest.approx(expected, rel=2e-4)


def with_a_dead_end():
    """A pipe that leads nowhere carries only its own line pack, so its flow stays near 0."""
    node = {"id": "end", "pressure_min_bar": 20, "pressure_max_bar": 80}
    stub = {"id": "stub", "from_node": "n5", "to_node": "end", "weymouth": 10, "linepack": 0.01}
    return with_rows(short(3), gas_nodes=[node], pipes=[stub])


@pytest.mark.parametrize("solver", ["scip", "clarabel"])
def test_a_direction_in_doubt_is_a_binary_in_every_round(solver):
    result = by_ccp(with_a_dead_end(), solver)
    assert_holds(result)
    assert result.summary["solver"] == solver
    assert (result.rounds.binaries[1:] >= 3).all()
    assert result.summary["ccp"]["misocps"] == len(result.rounds) - 1


def test_a_large_network_s_misocps_are_relaxed_and_rounded(monkeypatch):
    monkeypatch.setattr(ccp, "MOST_DIRECTIONS_FOR_SCIP", 10)
    monkeypatch.setattr(gurobi, "refusal", lambda *_: "Gurobi is not installed")
    result = by_ccp(with_a_dead_end())
    assert_holds(result)
    assert result.summary["solver"] == "clarabel"
    assert "relaxed and rounded" in str(result)


def model_at_the_optimum(case):
    program, point = optimum_of(case)
    iterate, curves = Iterate(program), QuadraticEqualities.of(program)
    ranges = proved_ranges(program, iterate.presolve, curves)
    iterate.start_from(point)
    local = iterate.local_model(0, omitted=iterate.curves.is_equality)
    return iterate, curves, ranges, functools.partial(CcpModel(iterate, curves, ranges).round, local)


@pytest.mark.parametrize("name", [name for name in SMALL_CASES if name not in ("no_gas", "no_wind")])
def test_an_exact_point_keeps_the_ranges_and_the_misocp(name):
    iterate, curves, ranges, round_of = model_at_the_optimum(SMALL_CASES[name]())
    assert (ranges.lower - 1e-3 <= iterate.x).all()
    assert (iterate.x <= ranges.upper + 1e-3).all()
    least, most = curves.flow.ranges(ranges)
    problem = round_of(np.where(least >= 0, 1, np.where(most <= 0, 0, np.nan)), 1.0).problem
    root, left, right = (part.offset for part in problem.cones)
    assert max(problem.groups[-1].value.max(), (root**2 - left * right).max()) < 1e-3


def test_the_penalty_is_the_paper_s_sum_of_slacks():
    """Step 3, written out from (23), at a point that is not the one linearised at."""
    iterate, curves, _, round_of = model_at_the_optimum(short().replace(curtailment="fixed"))
    last, sizes = iterate.x, iterate.program.sizes
    x = last * np.random.default_rng(0).uniform(0.9, 1.1, len(last))
    (low, high), (low_0, _) = (np.sort([curves.start(point), curves.end(point)], axis=0) for point in (x, last))
    flow, flow_0, output, output_0 = curves.flow(x), curves.flow(last), curves.output(x), curves.output(last)
    pipes = high**2 - (2 * flow_0 * flow - flow_0**2) / curves.weymouth - (2 * low_0 * low - low_0**2)
    fuel = curves.burnt(x) - curves.fuel * (2 * output_0 * output - output_0**2)
    penalty = 7 * iterate.cost_unit * (pipes.sum() / sizes["bar"] ** 2 + fuel.sum() / sizes["t/h"])
    socp = round_of(1.0 * (curves.start(x) >= curves.end(x)), 7)
    expected = iterate.program.cost(x) + penalty
    assert socp.penalised_cost + socp.problem.objective(x - last) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("solver", ["scip", "clarabel"])
@pytest.mark.parametrize(
    ("ranges", "tables", "cost", "proved"),
    [
        (((30, 50), (40, 60)), {"pipes": [FORWARD | {"weymouth": 1}]}, 30 + 100, 1),
        (((30, 50), (40, 60)), {"pipes": [BACKWARD | {"weymouth": 1}]}, 30 + 100, 1),
        ((HIGH, LOW), {"regulators": [BACKWARD | {"reverse": "regulate"}]}, 40, 0),
        ((LOW, HIGH), {"regulators": [FORWARD | {"reverse": "regulate"}]}, 400, 0),
        (
            (ANY, ANY),
            {"compressors": [BACKWARD | {"ratio_max": 2, "fuel_fraction": 0.2, "reverse": "compress"}]},
            50,
            0,
        ),
    ],
)
def test_optima_worked_out_by_hand(ranges, tables, cost, proved, solver):
    result = by_ccp(two_nodes(*ranges, **tables), solver)
    assert result.cost == pytest.approx(cost, rel=1e-5)
    assert cost * (1 - 1e-3) <= result.summary["lower_bound"] <= cost
    assert result.summary["ccp"]["directions_proved"] == proved


def test_a_flat_tangent_stalls_the_paper_s_rounds_and_chords_free_them():
    """The relaxation leaves the pipe idle, although the pressures force 4 t/h of dear gas through it."""
    case = two_nodes(HIGH, LOW, pipes=[FORWARD | {"weymouth": 0.01}])
    case = case.replace(wells=case.wells.assign(cost=[10, 1]))
    result = by_ccp(case)
    assert result.cost == pytest.approx(40 + 36, rel=1e-5)
    assert result.summary["ccp"]["restarted"]
    assert "began again" in str(result)


def test_line_pack_lets_a_dead_end_turn_round():
    """The dear hour's load is met from the dead end's own pipe, so no bound may fix its direction."""
    wells = [{"id": "w", "node": "n0", "flow_max_t_per_h": 100, "cost": 1, "cost_profile": "price"}]
    loads = [{"id": "e", "node": "n0", "flow_t_per_h": 10}]
    pipes = [FORWARD | {"weymouth": 4, "linepack": 1}]
    case = two_nodes(ANY, ANY, periods=2, wells=wells, gas_loads=loads, pipes=pipes, profiles={"price": [1, 5]})
    result = by_ccp(case, "scip")
    assert result.summary["ccp"]["directions_proved"] == 0
    assert result.pipes.inflow_t_per_h.tolist() == pytest.approx([10, -10], abs=1e-3)


def test_every_element_and_added_terms():
    def extend(model):
        coal = model.column("generators", "p_mw", "coal")
        model.constrain(cp.sum(coal) <= 2400)
        model.add_cost(cp.quad_form(coal[:2], np.array([[0.02, 0.01], [0.01, 0.02]])) + cp.norm1(cp.diff(coal)))

    case = every_element()
    by_sqp, result = (solve_ready(case, extend=extend, **how) for how in ({"certify": True}, {"method": "ccp"}))
    assert result.cost == pytest.approx(by_sqp.cost, rel=1e-4)
    for found in (by_sqp, result):
        assert 0 < found.summary["optimality_gap"] < 1e-3


def test_a_loose_slack_tolerance_is_polished_and_says_so():
    result = by_ccp(short(), "clarabel", slack_tolerance=10, cost_tolerance=1e3, rho=1e-9)
    assert_holds(result)
    assert result.rounds.gap.iloc[-1] > 1e-6
    assert result.summary["ccp"]["polished"]
    assert "Newton steps" in str(result)


@pytest.mark.parametrize(
    ("settings", "ending"), [({"max_rounds": 2}, "max_rounds"), ({"rho": 1e-7, "rho_max": 2e-7}, "stalled")]
)
def test_rounds_that_end_too_soon_are_not_solved(settings, ending):
    result = by_ccp(SMALL_CASES["must_run_well"](), "clarabel", **settings)
    assert (result.status, result.summary["ccp"]["ended_by"]) == ("not_converged", ending)
    assert result.cost is None


def test_an_infeasible_case_is_explained():
    case = short()
    result = by_ccp(edited(case, "generators", "coal", p_min_mw=5000, p_max_mw=6000))
    assert result.status == "infeasible"
    assert len(result.relaxations)
    assert "lower_bound" not in result.summary


def test_a_time_limit_gives_the_best_exact_round(monkeypatch):
    """The clock is made to run out once the exact model has held."""
    record = ccp._CcpRun._record

    def then_out_of_time(run, *arguments, **columns):
        record(run, *arguments, **columns)
        run._clock.limit = 0 if run._best.is_solved else 100

    monkeypatch.setattr(ccp._CcpRun, "_record", then_out_of_time)
    result = solve_ready(short(), method="ccp", time_limit=100, ccp=CcpSettings(cost_tolerance=1e-12))
    assert_holds(result)
    assert (result.summary["ccp"]["ended_by"], result.summary["cut_short"]) == ("time_limit", True)


def test_a_time_limit_covers_the_model_s_building():
    result = solve_ready(short(), method="ccp", time_limit=1e-9)
    assert result.status == "time_limit"
    assert not len(result.rounds)


def test_a_poor_incumbent_never_replaces_better_directions(monkeypatch):
    solve, answers = MixedIntegerSolver.solve, []

    def turned_round(solver, problem, stopping):
        answers.append(answer := solve(solver, problem, stopping))
        answer.x[problem.integers] = (problem.lower + problem.upper - answer.x)[problem.integers]
        return answer

    monkeypatch.setattr(MixedIntegerSolver, "solve", turned_round)
    loads = [{"id": f"e{i}", "node": f"n{i}", "flow_t_per_h": 40} for i in (0, 1)]
    case = two_nodes((30, 50), (40, 60), gas_loads=loads, pipes=[FORWARD | {"weymouth": 1}])
    assert by_ccp(case, "scip").cost == pytest.approx(70 + 100, rel=1e-5)
    assert answers


def test_a_socp_that_trips_the_solver_is_tried_again(monkeypatch):
    solve = CLARABEL.solve_via_data

    def tripping(solver, data, warm_start, verbose, options, cache):
        if options.get("equilibrate_enable", True):
            raise cp.SolverError
        return solve(solver, data, warm_start, verbose, options, cache)

    monkeypatch.setattr(CLARABEL, "solve_via_data", tripping)
    assert_holds(by_ccp(short(periods=2), "clarabel"))


def test_one_window_starts_the_next():
    first, second = short(3, 15), short(3, 16)
    dispatcher = Dispatcher(first, first.mixture.variables, Options(method="ccp"))
    start = dispatcher.solve(first, Quantiles(first.mixture, 0.05)).point.shifted(3, 1)
    result = dispatcher.solve(second, Quantiles(second.mixture, 0.05), start).result
    assert result.cost == pytest.approx(solve_ready(second).cost, rel=1e-4)


def test_the_history_is_kept_in_the_result(tmp_path):
    result = by_ccp(short(periods=2), rho=np.float32(0.01), max_rounds=np.int64(30))
    result.write(tmp_path / "out")
    stored = jccopf.read_result(tmp_path / "out")
    assert stored.rounds.slack.tolist() == result.rounds.slack.tolist()
    assert stored.summary["ccp"] == result.summary["ccp"]


def test_the_paper_s_first_system(data_dir):
    result = solve_ready(jccopf.read_case(data_dir / "cases" / "pjm5-gas7"), method="ccp")
    assert_holds(result)
    assert 0.99 * result.cost <= result.summary["lower_bound"] <= 913_590.80
    assert result.cost <= 1.001 * 913_590.80
