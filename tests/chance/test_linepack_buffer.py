"""Line pack as the buffer, against the reference replay, closed forms and the exact check."""

import re
from dataclasses import replace

import numpy as np
import pytest
from judge import _written, assert_holds, assert_replay_holds, replayed, solve_ready, varied
from numpy.testing import assert_allclose
from reference import replay
from run_windows import wide
from scipy.stats import norm
from small_cases import edited, every_element, short, with_rows

import jccopf
from jccopf.case.digests import digest
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles
from jccopf.chance.pressures import PressureSampler
from jccopf.chance.request import errors_of
from jccopf.cli.main import main
from jccopf.elements import gas_response
from jccopf.elements.elimination import Elimination
from jccopf.elements.linepack_buffer import Buffer
from jccopf.options import Options
from jccopf.result.result import schedule_of

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.JccopfWarning")


def piped(case, **changes):
    """With no storage at all."""
    parts = {
        "storages": None,
        "generators": case.generators.assign(storage=""),
        "gas_loads": case.gas_loads.assign(storage=""),
        "wells": case.wells.assign(participation=case.wells["flow_max_t_per_h"]),
        "mixture": replace(case.mixture, autocorrelation=(0.88, 0.76)),
    }
    return case.replace(**parts | {"linepack_buffer": True} | changes)


@pytest.fixture(scope="module")
def case():
    return piped(short())


@pytest.fixture(scope="module")
def result(case):
    return solve_ready(case)


def buffer_of(result):
    return Buffer(result.case, schedule_of(result), Exposure(result.case, result.mixture.variables))


@pytest.mark.parametrize("seed", range(4))
def test_many_sparse_systems_are_solved_as_lapack_solves_them(seed):
    rng, count = np.random.default_rng(seed), 5 + 9 * seed
    starts = rng.integers(count, size=count + 3 * seed)
    ends = (starts + rng.integers(1, count, size=len(starts))) % count
    matrices, sides = np.tile(9.0 * np.eye(count), (3, 1, 1)), rng.normal(size=(3, count, 1))
    matrices[:, starts, ends], matrices[:, ends, starts] = rng.uniform(-1, 1, (2, 3, len(starts)))
    elimination = Elimination(count, starts, ends)
    systems = np.concatenate([matrices, sides], axis=2)[:, *np.transpose(list(elimination.place))].T.copy()
    assert_allclose(elimination.solve(systems).T, np.linalg.solve(matrices, sides)[..., 0], atol=1e-10)


@pytest.mark.parametrize("most_nodes_for_chords", [0, 400])
def test_paths_are_the_replays_with_shut_compressors_and_collapses(result, monkeypatch, most_nodes_for_chords):
    monkeypatch.setattr(gas_response, "_MOST_NODES_FOR_CHORDS", most_nodes_for_chords)
    count, rng = 200, np.random.default_rng(0)
    paths = buffer_of(result).paths(np.zeros((7, count), "f"))
    at_nodes = result.case.generators["gas_node"].to_numpy()[:2, None] == result.case.gas_nodes.index.to_numpy()
    with _written(result) as (plain, folder, _):
        theirs = replay.GasNetwork(plain, folder, count)
    for period in range(result.case.periods):
        fuel = rng.normal(size=(2, count)) * np.linspace(1, 45, count)
        theirs.step(period, fuel.T @ at_nodes)
        ours = paths.step(period, fuel.astype("f")).T
        assert_allclose(ours, theirs.off, atol=3e-3)
    assert 3 < np.isnan(ours[:, 0]).sum() < count / 2


def test_ties_regulators_and_a_shut_pipe_lose_no_gas_and_keep_their_laws():
    case = piped(edited(every_element(), "generators", "ocgt", gas_node="n10"), renomination_h=9)
    case = with_rows(case, pipes=[{"id": "p", "from_node": "n2", "to_node": "n9", "weymouth": 3, "linepack": 0.5}])
    case = edited(case, "compressors", "c23", fuel_fraction=0)
    case = case.replace(events=[{"id": "p26", "first_period": 3, "last_period": 4}])
    result = solve_ready(case, uncertainty="deterministic")
    paths, node = buffer_of(result).paths(np.zeros((10, 1))), case.gas_nodes.index.get_indexer
    for period, scheduled in enumerate(schedule_of(result)["gas_nodes"]["pressure_bar"]):
        off = paths.step(period, np.array([[2.0], [1.0]]))[:, 0]
        pack = (off[node(case.pipes["from_node"])] + off[node(case.pipes["to_node"])]) @ case.pipes["linepack"]
        assert pack == pytest.approx(-3 * (period + 1), abs=1e-5)
        n5, n8, n9, n10 = node(["n5", "n8", "n9", "n10"])
        assert off[[n8, n9]] == pytest.approx(off[n5], abs=1e-5)
        assert off[n10] == pytest.approx(off[n9] * scheduled[n10] / scheduled[n9] - 1 / 1000, abs=1e-6)


@pytest.mark.parametrize("epsilon", [0.05, 1e-4])
@pytest.mark.parametrize("islands", [1, 2])
def test_a_tanks_margin_is_the_quantile_of_what_was_drawn(epsilon, islands):
    """A wide pipe is one tank. Nothing answers, so its pressure follows the running sum of one island's errors."""
    ties, periods, spread = 0.6, 4, 10
    covariance = spread**2 * np.array([[1.0, 0], [0, 4.0 * (islands - 1)]])
    parts = np.ones((periods, 1)), np.zeros((periods, 1, 2)), np.tile(covariance, (periods, 1, 1, 1))
    lines = [{"id": "l", "from_bus": "a", "to_bus": "b", "reactance": 0.1}]
    case = jccopf.make_case(
        periods=periods,
        linepack_buffer=True,
        buses={"id": ["a", "b"]},
        lines=lines if islands == 1 else None,
        generators=[
            {"id": "gas", "bus": "a", "p_max_mw": 300, "gas_node": "n", "fuel_1": 0.2, "participation": 1},
            {"id": "coal", "bus": "b", "p_max_mw": 300, "cost_1": 90, "participation": islands - 1},
        ],
        loads={"id": ["d", "e"], "bus": ["a", "b"], "p_mw": 110},
        wind_farms={"id": ["v", "w"], "bus": ["a", "b"], "capacity_mw": 50},
        profiles={"v": [20] * periods, "w": [20] * periods},
        gas_nodes={"id": ["m", "n"], "pressure_min_bar": 40, "pressure_max_bar": 60},
        pipes=[{"id": "p", "from_node": "m", "to_node": "n", "weymouth": 1e5, "linepack": 5}],
        wells=[{"id": "well", "node": "m", "flow_max_t_per_h": 99, "cost": 1}],
        mixture=jccopf.Mixture(("v", "w"), *parts, (ties,)),
    )
    schedule = schedule_of(solve_ready(case, uncertainty="deterministic"))
    needed = PressureSampler(case, Exposure(case, ("v", "w"))).needed(Quantiles(case.mixture, epsilon), schedule)
    # On two islands, only the first one's part of the total is tied over time.
    tied = ties ** abs(np.subtract.outer(*[range(periods)] * 2)) / (1 if islands == 1 else 5)
    np.fill_diagonal(tied, 1)
    expected = norm.isf(epsilon) * spread * np.sqrt(tied.cumsum(0).cumsum(1).diagonal()) * 0.2 / (2 * 5)
    assert_allclose(needed.bar[..., 1], [expected] * 2, rtol=0.03 if islands == 1 else 0.1)


def test_each_pressure_holds_and_one_uses_its_risk(result):
    assert_holds(result)
    assert_replay_holds(result, samples=3000)
    sampled, rates = result.summary["sampled"], jccopf.evaluate(result.case, result, samples=20_000, seed=5).rates
    assert sampled["samples"] >= 20_000 and sampled["interval"][0] < 0.05 < sampled["interval"][1] + 0.005
    assert rates["worst"]["pressure"] == pytest.approx(0.05, abs=0.008) and rates["binding_count"]["pressure"]


def test_the_margins_are_kept_stored_and_drawn(result, tmp_path):
    result.write(tmp_path / "out")
    stored = jccopf.read_result(tmp_path / "out")
    assert stored.case.linepack_buffer and stored.margins.equals(result.margins)
    nodes = stored.margins.query("table == 'gas_nodes'").merge(stored.gas_nodes).join(stored.case.gas_nodes, "id")
    spare = nodes.eval("pressure_bar - down - pressure_min_bar"), nodes.eval("pressure_max_bar - up - pressure_bar")
    assert np.min(spare) == pytest.approx(0, abs=1e-3) and (nodes[["up", "down"]] > 0.1).all(axis=None)
    assert (stored.binding.query("table == 'gas_nodes'")["margin"] > 0.1).all()
    lowest = nodes.eval("pressure_bar - down").groupby(nodes["id"]).min()
    drawn = jccopf.plot(result, "pressures").axes[0].collections[1].get_segments()
    assert_allclose([ends[0, 1] for ends in drawn], lowest)


def test_free_shares_cost_less_and_hold(case, result):
    free = solve_ready(case, participation="optimal")
    assert_holds(free)
    assert_replay_holds(free, samples=2000)
    assert free.cost < result.cost - 10


def test_no_limit_at_all_breaks_under_a_joint_guarantee():
    joint = solve_ready(piped(short(3)), epsilon=0.1, guarantee="period")
    assert_holds(joint)
    assert assert_replay_holds(joint, "period", samples=4000) > 0.07


def test_collapses_count_where_no_bound_would_tell(case):
    thin = case.pipes.assign(linepack=case.pipes["linepack"] / 3)
    result = solve_ready(case.replace(gas_nodes=case.gas_nodes.assign(pressure_min_bar=0), pipes=thin))
    assert 0 < result.summary["sampled"]["rate"] < 0.057
    assert (result.margins.query("table == 'gas_nodes'")["down"] > 20).any()


def test_the_limits_in_the_way_are_named_with_an_epsilon_that_will_do(case):
    case = case.replace(pipes=case.pipes.assign(linepack=case.pipes["linepack"] / 3), renomination_h=6)
    result = solve_ready(case)
    assert result.status == "infeasible" and "Line pack is the buffer" in str(result)
    assert set(result.relaxations["table"]) == {"gas_nodes"}
    least = float(re.search(r"pressure=([\d.]+\d)", str(result))[1])
    assert solve_ready(case, epsilon_for={"pressure": least}).status == "solved"


def test_scenarios_hold_on_every_one_of_their_paths(case):
    result = solve_ready(case, uncertainty="scenario", scenarios=3)
    paths = errors_of(case, Options(mixture=case.mixture, uncertainty="scenario", scenarios=3)).extremes.samples
    assert jccopf.evaluate(case, result, paths).rates["worst"]["pressure"] == 0
    assert jccopf.evaluate(case, result, 3 * paths).rates["worst"]["pressure"] > 0


def test_margins_that_are_too_narrow_never_pass_the_check(case, monkeypatch):
    monkeypatch.setattr("jccopf.chance.pressures._weighted_quantiles", lambda off, *_: np.zeros((2, len(off))))
    result = solve_ready(case)
    assert result.status == "not_converged" and result.summary["sampled"]["rate"] > 0.2


@pytest.mark.parametrize("step", [1, 4])
def test_a_run_accounts_for_the_further_fuel_in_the_line_pack(step):
    demo = jccopf.demo_case()
    case = piped(demo.replace(periods=4, history=None, holdout=None))
    case = edited(case, "compressors", "c23", fuel_fraction=0)
    run = jccopf.roll(case, demo.holdout, 4 // step + 1, step=step)
    assert run.summary["status"] == "solved"
    fuel, supply = wide(run, "generators", "actual_fuel_t_per_h"), wide(run, "wells", "actual_flow_t_per_h")
    demand = case.profiles["gas"].to_numpy()[: len(fuel)] * case.gas_loads["flow_t_per_h"].sum()
    gained = supply.sum(axis=1) + wide(run, "gas_loads", "shed_t_per_h").sum(axis=1) - demand - fuel.sum(axis=1)
    pressure, pipes = wide(run, "gas_nodes", "actual_pressure_bar"), case.pipes
    pack = (pressure[pipes["from_node"]].to_numpy() + pressure[pipes["to_node"]].to_numpy()) @ pipes["linepack"].values
    assert abs(fuel - wide(run, "generators", "fuel_t_per_h")).max(axis=None) > 1
    assert_allclose(np.diff(pack), gained[1:], atol=2e-3)
    assert_allclose(run.periods["linepack_t"], pack)


def test_a_commitment_keeps_the_pressures():
    commitment = jccopf.commit(piped(short(3)))
    assert_holds(commitment.result)
    assert commitment.result.summary["sampled"]["kind"] == "pressure"


def test_check_refuses_a_buffer_with_no_line_pack(case, tmp_path, capsys):
    empty = case.pipes.assign(linepack=0)
    case.replace(pipes=empty).write(tmp_path / "empty")
    assert main(["check", str(tmp_path / "empty")]) == 2
    assert "no pipe in pipes.csv has a linepack" in capsys.readouterr().err
    # Where every unit has a storage, nothing draws on the pipes, and solve takes the case too.
    for name, sound in {"packed": case, "stored": short().replace(pipes=empty, linepack_buffer=True)}.items():
        sound.write(tmp_path / name)
        assert main(["check", str(tmp_path / name)]) == 0


def test_what_cannot_work_is_refused(case):
    for changes, options, cause in (
        ({"linepack_buffer": "maybe"}, {}, "linepack_buffer is 'maybe'; it must be true or false"),
        ({"renomination_h": -1}, {}, "renomination_h is -1"),
        ({"pipes": case.pipes.assign(linepack=0)}, {}, "no pipe in pipes.csv has a linepack"),
        ({"linepack_buffer": False, "generators": case.generators.assign(participation=1)}, {}, "linepack_buffer = t"),
    ):
        with pytest.raises(jccopf.InputError, match=cause):
            solve_ready(case.replace(**changes), **options)


def test_the_settings_count_in_a_digest_only_where_they_are_set():
    plain = short(2)
    changed = plain, plain.replace(linepack_buffer=True), plain.replace(renomination_h=1)
    assert len(set(map(digest, changed))) == 3
    assert digest(plain.replace(linepack_buffer=False, renomination_h=2)) == digest(plain)


def test_a_cheap_well_is_held_back_before_load_is_shed(data_dir):
    result = solve_ready(
        varied(data_dir / "cases" / "pjm5-gas7", "without_storage", "emergency_limits"), line_outages=True
    )
    assert_holds(result)
    assert result.cost < 970_000  # with margins alone, it is 1,175,000


def test_the_known_cost_is_reached(data_dir):
    result = solve_ready(varied(data_dir / "cases" / "pjm5-gas7", "without_storage"))
    assert_holds(result)
    assert result.cost <= 922_015.28 * 1.0001
    # Margins alone reach 919,450 at best. Holding the cheap well back, so that it can answer, saves more.
    assert result.cost < 916_000 and result.wells.query("period > 2")["flow_t_per_h"].max() < 149.9
    assert max(replayed(result, 2000)["each"]["pressure"]) < 0.07


@pytest.mark.parametrize("most_nodes_for_chords", [0, 400])
def test_paths_keep_the_law_of_a_climbing_pipe(monkeypatch, most_nodes_for_chords):
    """The feeder is the unit's only supply and packs nothing, so all the further fuel flows through it."""
    monkeypatch.setattr(gas_response, "_MOST_NODES_FOR_CHORDS", most_nodes_for_chords)
    feeder = {"id": "feeder", "from_node": "n5", "to_node": "top", "weymouth": 9, "climb_m": 800}
    case = with_rows(
        short(2),
        gas_nodes=[{"id": "top", "pressure_min_bar": 10, "pressure_max_bar": 70}],
        pipes=[feeder | {"sound_speed_m_per_s": 350}],
    )
    result = solve_ready(piped(edited(case, "generators", "ocgt", gas_node="top")), uncertainty="deterministic")
    schedule, further = schedule_of(result), np.array([[0.0, 0.0], [6.0, -3.0]])
    pressure = schedule["gas_nodes"]["pressure_bar"][0, :, None] + buffer_of(result).paths(np.zeros((8, 2))).step(
        0, further
    )
    start, end = pressure[result.case.gas_nodes.index.get_indexer(["n5", "top"])]
    flow, s = schedule["pipes"]["inflow_t_per_h"][0, -1] + further[1], 2 * 9.80665 * 800 / 350**2
    assert_allclose(end**2, np.exp(-s) * start**2 - flow * abs(flow) / 9 * (1 - np.exp(-s)) / s, atol=0.02)
