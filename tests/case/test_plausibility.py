"""What is allowed, but looks like a slip."""

import warnings

import pandas as pd
import pytest
from small_cases import short

import jccopf


def read_edited(folder, table, change):
    short().write(folder)
    (folder / "buses.csv").unlink(missing_ok=True)
    change(pd.read_csv(file := folder / f"{table}.csv")).to_csv(file, index=False)
    return jccopf.read_case(folder)


def test_an_unedited_case_raises_no_doubt(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_edited(tmp_path, "lines", lambda lines: lines)


def test_forecasts_from_0_to_1_are_doubted(tmp_path):
    capacity = short().wind_farms["capacity_mw"]
    with pytest.warns(jccopf.JccopfWarning, match="profiles.csv.*per unit"):
        read_edited(tmp_path, "profiles", lambda table: table.assign(**table[capacity.index] / capacity))


def test_a_misspelt_bus_is_doubted(tmp_path):
    def misspelt(lines):
        lines.loc[lines.index[-1], "to_bus"] += lines["to_bus"].iloc[-1][-1]
        return lines

    with pytest.warns(jccopf.JccopfWarning, match="lines.csv, row .*to_bus.*is a new bus.*Did you mean"):
        read_edited(tmp_path, "lines", misspelt)


def triangle(**ends):
    lines = {"from_bus": ["bus1", "bus2", "bus3"], "to_bus": ["bus2", "bus3", "bus1"]}
    for column, bus in ends.items():
        lines[column][1] = bus
    return {
        "periods": 1,
        "lines": {"id": ["a", "b", "c"], "reactance": [0.1] * 3, **lines},
        "generators": [{"id": bus, "bus": bus, "p_max_mw": 10} for bus in ("bus1", "bus2", "bus3")],
    }


@pytest.mark.parametrize("column", ["from_bus", "to_bus"])
@pytest.mark.parametrize("slip", ["bus4", "bus22", "bsu2", "Bus 2", "2", "elsewhere"])
def test_any_slip_at_either_end_of_a_line_is_doubted(column, slip):
    with pytest.warns(jccopf.JccopfWarning, match=f"row 2, column {column}: '{slip}' is a new bus"):
        jccopf.make_case(**triangle(**{column: slip}))


def test_among_many_dead_ends_only_an_odd_name_is_doubted():
    parts = triangle()
    ends = [f"bus{number}" for number in range(10, 30)] + ["bsu2"]
    spurs = pd.DataFrame({"id": [f"to {end}" for end in ends], "from_bus": "bus1", "to_bus": ends, "reactance": 0.1})
    with pytest.warns(jccopf.JccopfWarning) as warned:
        jccopf.make_case(**parts | {"lines": pd.concat([pd.DataFrame(parts["lines"]), spurs], ignore_index=True)})
    assert ["'bsu2' is a new bus" in str(warning.message) for warning in warned] == [True]


@pytest.mark.filterwarnings("error")
def test_a_listed_dead_end_is_not_doubted_even_once_written(tmp_path):
    jccopf.make_case(**triangle(to_bus="bus4"), buses=["bus1", "bus2", "bus3", "bus4"]).write(tmp_path / "case")
    assert len(jccopf.read_case(tmp_path / "case").buses) == 4


@pytest.mark.parametrize("column", ["availability", "last_period", "end"])
@pytest.mark.parametrize("word", ["n/a", "-", "NaN", "#N/A"])
def test_a_word_for_unknown_in_an_event_is_no_outage(column, word):
    with pytest.raises(jccopf.InputError, match=f"row 1, column {column}: '{word}' is not a"):
        jccopf.make_case(**triangle(), start="2024-01-01", events=[{"id": "a", column: word}])


def test_a_whole_number_that_pandas_wrote_as_a_float_names_its_node(tmp_path):
    tables = {
        "gas_nodes": "id,pressure_min_bar,pressure_max_bar\n4,30,60\n",
        "wells": "id,node,flow_max_t_per_h\nw,4,50\n",
        "generators": "id,bus,p_max_mw,gas_node,fuel_1\ngas,1,100,4.0,0.2\ncoal,1,100,,\n",
    }
    (tmp_path / "case.toml").write_text('format = 1\nname = "x"\nperiods = 1\nperiod_hours = 1\n')
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert jccopf.read_case(tmp_path).generators["gas_node"].tolist() == ["4", ""]
