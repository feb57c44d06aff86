"""A case is compiled once, and a changed one shares with it all that did not change."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from jccopf import read_case
from jccopf.case.case import checked, evolve, with_columns
from jccopf.elements.generators import Generators
from jccopf.elements.grid import grid_of
from jccopf.elements.loads import Loads


@pytest.fixture
def case(case_folder):
    return read_case(case_folder())


def test_the_arrays_cannot_be_written_to(case):
    units = Generators.of(case)
    for values in (units.p_max_mw, units.at("bus"), case.compiled.profiles.values):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0


def test_reading_a_case_leaves_nothing_on_it(case):
    Generators.of(case).at("bus"), grid_of(case), checked(case)
    assert vars(case).keys() == {field.name for field in dataclasses.fields(case)}


def test_a_window_with_other_numbers_shares_the_structure_and_the_other_tables(case):
    profiles = pd.DataFrame({"wind1": [5.0], "power": [0.25]})
    window = evolve(case, periods=1, profiles=profiles, lines=case.lines.assign(limit_mw=7.0))
    window = with_columns(window, {"generators": {"p_start_mw": np.array([11, 12])}})
    assert window.compiled.structure is case.compiled.structure is checked(case).compiled.structure
    assert window.compiled.pipes is case.compiled.pipes
    assert Loads.of(window).demand.tolist() == [[30]]
    assert Generators.of(window).p_start_mw.tolist() == [11, 12]
    assert Loads.of(case).demand.tolist() == [[96], [120]]


def test_a_moved_element_or_another_reactance_gives_a_new_structure(case):
    moved = evolve(case, generators=case.generators.assign(bus=["b2", "isle"]))
    assert moved.buses.index[Generators.of(moved).at("bus")].tolist() == ["b2", "isle"]
    assert grid_of(moved) is grid_of(case)
    reordered = evolve(case, buses=case.buses[::-1])
    assert reordered.buses.index[Generators.of(reordered).at("bus")].tolist() == ["007", "NA"]
    assert grid_of(evolve(case, lines=case.lines.assign(reactance=0.3))) is not grid_of(case)


def test_an_edit_of_any_kind_is_compiled_before_it_is_used(case):
    assert Generators.of(checked(dataclasses.replace(case, periods=1))).periods == 1
    case.generators.loc["g1", "p_max_mw"] = 150
    assert Generators.of(checked(case)).p_max_mw.tolist() == [150, 90]


def test_a_compiled_case_goes_to_another_process(case):
    assert Loads.of(case).demand.tolist() == Loads.of(pickle.loads(pickle.dumps(case))).demand.tolist()
