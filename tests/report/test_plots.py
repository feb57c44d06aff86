"""What is drawn is read back from the figures, and held against the result's own tables."""

import io
import re

import matplotlib as mpl
import numpy as np
import pytest
import small_cases
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import norm

import jccopf
from jccopf.report.canvas import BLUE, Timeline, label, stack
from jccopf.report.placement import layout
from jccopf.result.result import schedule_of


def per_period(line):
    return line.get_ydata()[::2]


def ends(band, period):
    """The bottom and top of a band in the middle of a period."""
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    flat = (corners[1:, 0] + corners[:-1, 0] == 2 * period) & (corners[1:, 1] == corners[:-1, 1])
    return corners[1:, 1][flat].min(), corners[1:, 1][flat].max()


def test_supply_and_shed_stack_up_to_the_demand(solved):
    result = solved("shedding_and_spill")
    axes = jccopf.plot(result, "dispatch").axes[0]
    demand = result.case.loads["p_mw"].sum() * result.case.profiles["power"].to_numpy()
    *layers, reserve = axes.collections
    assert per_period(axes.lines[0]) == pytest.approx(demand)
    for period, units in result.generators.groupby("period"):
        assert ends(layers[-1], period)[1] == pytest.approx(demand[period - 1], abs=1e-2)
        low, high = units.eval("p_mw - reserve_down_mw").sum(), units.eval("p_mw + reserve_up_mw").sum()
        assert ends(reserve, period) == pytest.approx((low, high))


def test_each_unit_has_its_own_reserve_band(solved):
    result = solved("short")
    for axes in jccopf.plot(result, "generators").axes:
        for row in result.generators[result.generators["id"] == axes.get_title("left")].itertuples():
            wanted = (row.p_mw - row.reserve_down_mw, row.p_mw + row.reserve_up_mw)
            assert ends(axes.collections[0], row.period) == pytest.approx(wanted)
        assert axes.get_title("left") in result.case.generators.index


def test_line_loading_counts_the_margin_in_the_direction_of_the_flow(solved):
    result = solved("short")
    lines = result.lines.merge(result.margins.query("table == 'lines'"))
    reach = np.maximum(lines.eval("flow_mw + up"), lines.eval("down - flow_mw")).groupby(lines["id"]).max()
    wanted = (100 * reach / result.case.lines["limit_mw"]).sort_values(ascending=False)
    axes = jccopf.plot(result, "line_loading").axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()] == wanted.index.tolist()
    assert [bar.get_x() + bar.get_width() for bar in axes.containers[1]] == pytest.approx(wanted.tolist(), abs=0.02)
    assert wanted.iloc[0] == pytest.approx(100, abs=1e-2)


def test_the_gas_that_is_left_for_the_loads_is_their_demand(solved):
    result = solved("shedding_and_spill")
    loads = jccopf.plot(result, "gas_supply").axes[0].lines[-1]
    wanted = result.case.gas_loads["flow_t_per_h"].sum() * result.case.profiles["gas"].to_numpy()
    assert per_period(loads) == pytest.approx(wanted, abs=1e-2)


def test_pressures_stand_against_their_limits(solved):
    result = solved("short")
    allowed, taken = (
        np.array(bars.get_segments())[..., 1] for bars in jccopf.plot(result, "pressures").axes[0].collections
    )
    assert allowed == pytest.approx(result.case.gas_nodes[["pressure_min_bar", "pressure_max_bar"]].to_numpy())
    assert taken == pytest.approx(
        result.gas_nodes.groupby("id")["pressure_bar"].agg(["min", "max"]).to_numpy(), abs=0.2
    )


def test_a_conditional_mixture_is_held_against_errors_of_like_forecasts():
    """The spread is 5% of the forecast, in the mixture and the history alike. Pooled, the rates would be far off."""
    rng, forecast = np.random.default_rng(0), np.array([30.0, 60, 100])
    past = np.repeat(rng.uniform(20, 110, (40_000, 1)), 2, axis=1)
    time = np.datetime64("2020-01-01", "s") + np.arange(len(past)) * np.timedelta64(1, "h")
    history = jccopf.History(("wind1", "wind2"), time, past, past * (1 + 0.05 * rng.standard_normal(past.shape)))
    covariances = (0.05 * forecast[:, None, None, None]) ** 2 * np.eye(2)
    mixture = jccopf.Mixture(history.variables, np.ones((3, 1)), np.zeros((3, 1, 2)), covariances)
    case = small_cases.short(periods=3)
    case = case.replace(history=history, profiles=case.profiles.assign(wind1=forecast, wind2=forecast))
    figure = jccopf.plot(jccopf.solve(case, mixture=mixture), "errors")
    for axes, spread in zip(figure.axes, 0.05 * forecast * np.sqrt(2), strict=True):
        (heights, edges, _), (x, density) = axes.patches[0].get_data(), axes.lines[0].get_data()
        assert density == pytest.approx(norm.pdf(x, 0, spread), abs=1e-3)
        assert np.cumsum(heights * np.diff(edges)) == pytest.approx(norm.cdf(edges[1:], 0, spread), abs=0.035)
    rates = re.search(r"lie ([\d.]+)% and ([\d.]+)% of the history", figure.caption).groups()
    assert [float(rate) for rate in rates] == pytest.approx([5, 5], abs=0.9)

    rival = jccopf.plot(jccopf.solve(case, uncertainty="deterministic"), "errors")
    assert [text.get_text() for text in rival.legends[0].get_texts()] == ["history"]


def test_the_rounds_of_ccp_start_at_the_relaxation():
    result = jccopf.solve(small_cases.short(periods=2), method="ccp")
    cost, gap = (axes.lines[0] for axes in jccopf.plot(result, "convergence").axes)
    assert cost.get_xydata() == pytest.approx(result.rounds[["round", "cost"]].to_numpy(float))
    assert 10 ** gap.get_ydata() == pytest.approx(result.rounds["gap"].to_numpy(), abs=2e-12)
    assert cost.get_xdata()[0] == 0


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", ["dispatch", "line_loading", "power_network"])
def test_a_plot_neither_heeds_nor_changes_the_user_s_settings(odd, name):
    with mpl.rc_context({"text.usetex": True, "font.size": 40}):
        before = dict(mpl.rcParams.copy())
        figure = jccopf.plot(odd["folder"], name)
        assert dict(mpl.rcParams.copy()) == before
    # Drawn later, under matplotlib's defaults, an id with dollar signs is still no formula.
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    texts = [text for text in figure.findobj(mpl.text.Text) if "$" in text.get_text()]
    assert not any(text.get_parse_math() or text.get_usetex() for text in texts)
    assert texts or name == "power_network"


def test_the_band_of_the_errors_lies_around_the_wind_that_is_used(solved):
    result = solved("shedding_and_spill")
    band = jccopf.plot(result, "wind").axes[0].collections[0]
    spill = result.wind_farms.groupby("period")["spill_mw"].sum()
    used = result.case.profiles[result.case.wind_farms.index].sum(axis=1).to_numpy() - spill
    margins = result.margins.query("table == 'generators'").groupby("period")[["up", "down"]].sum()
    period = spill.idxmax()
    assert spill[period] > 1
    assert ends(band, period) == pytest.approx(used[period] + margins.loc[period].to_numpy() * [-1, 1])


def test_a_blank_price_is_left_out(solved, page_of, tmp_path):
    solved("short").write(tmp_path / "result")
    result = jccopf.read_result(tmp_path / "result")
    prices = schedule_of(result)["gas_nodes"]["price"]
    prices[:, 0] = prices[1] = np.nan
    drawn = [per_period(line) for line in jccopf.plot(result, "gas_prices").axes[0].lines]
    assert np.transpose(drawn) == pytest.approx(prices, nan_ok=True)
    assert "no finite cost" in page_of(result).text


def test_a_long_horizon_is_averaged_in_blocks():
    periods = np.setdiff1d(np.arange(1, 1001), [4, 5, 6, 7])
    x, y = Timeline("", periods).stepped(periods.astype(float))
    assert y[::2][[0, 1, 2, 3, -1]] == pytest.approx([2, np.nan, 8.5, 11, 1000], nan_ok=True)
    assert x[[0, 1, -2, -1]].tolist() == [0.5, 3.5, 999.5, 1000.5]


def test_a_notebook_can_show_a_plot(solved):
    assert jccopf.plot(solved("short"), "linepack")._repr_png_().startswith(b"\x89PNG")


def test_a_wrong_name_gets_the_right_ones(solved):
    with pytest.raises(jccopf.InputError, match="Did you mean 'pressures'"):
        jccopf.plot(solved("short"), "pressure")
    with pytest.raises(jccopf.InputError, match=r"nothing here.*dispatch, generators"):
        jccopf.plot(solved("no_gas"), "pressures")


@given(st.text("a$_ é风\n\t\x00\x1b", max_size=40))
def test_any_text_makes_a_short_label_on_one_line(text):
    made = label(text)
    assert len(made) == min(len(text), 22)
    assert not re.search("[\x00-\x1f]", made)


@given(st.integers(2, 70), st.lists(st.tuples(st.integers(0, 69), st.integers(0, 69)), max_size=90))
@pytest.mark.slow
def test_any_network_is_laid_out_with_no_two_nodes_on_one_spot(count, branches):
    places = layout(count, np.array(branches, int).reshape(-1, 2) % count)
    assert pdist(places).min() > 0.01


def test_a_lattice_is_laid_out_as_one():
    nodes = np.arange(15 * 20).reshape(15, 20)
    branches = np.hstack([[nodes[1:].ravel(), nodes[:-1].ravel()], [nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]]).T
    true = np.column_stack(np.divmod(nodes.ravel(), 20))
    assert np.corrcoef(pdist(layout(nodes.size, branches)), pdist(true))[0, 1] > 0.98


def test_a_large_network_with_islands_keeps_its_branches_short():
    rng = np.random.default_rng(0)
    nodes = np.arange(1, 1500)
    branches = np.column_stack([nodes, np.maximum(nodes - rng.integers(1, 40, len(nodes)), 0)])[nodes % 300 > 0]
    places = layout(1503, branches)
    lengths = np.linalg.norm(places[branches[:, 0]] - places[branches[:, 1]], axis=1)
    assert np.median(lengths) == pytest.approx(1, abs=0.3)
    assert lengths.max() < 0.1 * np.ptp(places[:, 0])


def test_layers_with_no_colour_take_those_that_are_free():
    axes, ones = Timeline("", np.arange(1, 4)).panel("$"), np.ones(3)
    entries = stack(axes, [("new", ones, ""), ("none", 0 * ones, ""), ("known", ones, BLUE), ("newer", ones, "")])
    assert [name for name, _ in entries] == ["new", "known", "newer"]
    assert len({tuple(mark.get_facecolor()[0]) for _, mark in entries}) == 3
