"""PSS/E RAW files, against a DC power flow that is worked out here from the format's own quantities."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jccopf

pytest.importorskip("powerio")

BASE_MVA = 50
COSTS = pd.DataFrame({"id": [1, "gen2", "gen3"], "cost_1": [10, 30, 90]})


def raw(version=33, winding_status=1, **more):
    """Five buses in a mesh, with both kinds of transformer, a DC line, and a sixth bus that is isolated."""
    is_new = version >= 34
    node = "0," * (version == 35)

    def ratings(normal, emergency=0):
        return f"{normal},0,{emergency}" + ",0" * 9 * is_new

    def branch(start, end, circuit, reactance, rating, status=1):
        name = "' '," * is_new
        return f"{start},{end},'{circuit}',0.001,{reactance},0.02,{name}{rating},0,0,0,0,{status},1,0,1,1"

    def generator(bus, id, least, most, status=1):
        return f"{bus},'{id}',0,0,99,-99,1,0,{node}100,0,1,0,0,1,{status},100,{most},{least},{node}1,1"

    def winding(ratio, angle):
        return f"{ratio},0,{angle},{ratings(0)},0,0,{node}1.1,0.9,1.1,0.9,33,0,0,0,0"

    def converter(bus):
        return f"{bus},1,90,5,0,0,230,1,1,1.5,0.51,0.00625,0,{node}0,0,'1',0"

    buses = [(1, 230, 3), (2, 230, 2), (3, 115, 1), (4, 115, 1), (5, 13.8, 2), (6, 115, 4)]
    sections = {
        "BUS": [f"{bus},'B{bus}',{kv},{kind},1,1,1,1,0,1.1,0.9,1.1,0.9" for bus, kv, kind in buses],
        "LOAD": [
            f"{bus},'{id}',{status},1,1,{power},10,0,0,0,0,1,1,0"
            for bus, id, status, power in [(3, 1, 1, 100), (4, 1, 1, 30), (4, 2, 1, 20), (4, 3, 0, 77), (6, 1, 1, 9)]
        ],
        "FIXED SHUNT": ["2,'1',1,2,30"],
        "GENERATOR": [
            generator(1, 1, 0, 300),
            generator(2, 1, 10, 200),
            generator(5, 1, 0, 0),
            generator(2, 2, 0, 9, 0),
        ],
        "BRANCH": [
            branch(1, 2, 1, 0.05, ratings(120, 150)),
            branch(1, 2, 2, 0.05, ratings(0), status=0),
            branch(3, 4, 1, 0.08, ratings(90)),
        ],
        **({"SYSTEM SWITCHING DEVICE": []} if is_new else {}),
        "TRANSFORMER": [
            *("1,3,0,'1',1,2,1,0,0,2,'T',1,1,1", "0.001,0.2,100", winding(1.05, 2), "0.98,0"),
            *(f"2,4,5,'1',1,1,1,0,0,2,'W',{winding_status},1,1", "0,0.12,50,0,0.1,50,0,0.2,50,1,0"),
            *(winding(1.02, 0), winding(1, -1), winding(1, 0)),
        ],
        "AREA": [],
        "TWO-TERMINAL DC": ["'DC1',1,0,20,500,0,0,0,'I',0,20,1", converter(1), converter(4)],
        "VSC DC LINE": [],
        "IMPEDANCE CORRECTION": [],
    } | more
    lines = [f"0,{BASE_MVA},{version},0,1,60 / made up", "a title", ""]
    lines += ["0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"] * is_new
    for section, following in pairwise([*sections, "MULTI-TERMINAL DC"]):
        lines += [*sections[section], f"0 / END OF {section} DATA, BEGIN {following} DATA"]
    return "\r\n".join([*lines, "Q", ""])


def flow_on_the_first_line():
    """The mesh is one loop, 1-2-4-3-1, around which the angles add up to 0. gen2 is at its minimum of 10 MW."""
    # From the flow on 1-2: reactance with its ratios, flow apart from that one, and shift, along the loop.
    legs = [(0.05, 0, 0), (0.11 * 1.02, 8, 0), (0.01, 8, 1), (0.08, 8 - 30, 0), (0.1 * 1.05 * 0.98, 8 - 130, -2)]
    reactance, offset, shift = np.transpose(legs)
    return -(reactance @ offset + BASE_MVA * np.radians(shift.sum())) / reactance.sum()


@pytest.mark.parametrize("version", [33, 34, 35])
def test_a_raw_file_gives_the_flows_worked_by_hand(file, imported, version):
    case, notes = imported(file("grid.raw", text=raw(version)), generators=COSTS)
    assert case.loads.p_mw.to_dict() == {"shunt2": 2, "load3": 100, "load4": 50}
    assert case.lines.loc["line1", ["limit_mw", "limit_emergency_mw"]].tolist() == [120, 150]
    result = jccopf.solve(case)
    assert result.cost == pytest.approx(142 * 10 + 10 * 30)
    assert result.lines.flow_mw.iloc[0] == pytest.approx(flow_on_the_first_line())
    assert "Generators out of service: gen4" in notes and "has no costs" not in notes


def test_the_lack_of_costs_is_named(file, imported):
    assert "Give their cost_1 with --generators: gen1, gen2, gen3" in imported(file("grid.raw", text=raw()))[1]


def test_one_winding_may_be_out_of_service(file, imported):
    lines = imported(file("grid.raw", text=raw(winding_status=2)))[0].lines
    assert lines.from_bus[lines.to_bus == "7"].tolist() == ["2", "5"]


VSC = ["'V1',1,0.7,1,1", "1,1,1,500,1,0,0,0,100,0,1,50,-50,0,100", "3,2,1,25,1,0,0,0,100,0,1,50,-50,0,100"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (raw(**{"VSC DC LINE": VSC}), "VSC DC DATA. To do without, pass --leave-out vsc_dc"),
        (raw(**{"IMPEDANCE CORRECTION": ["1,0.9,2,1.1,2"]}), "--leave-out impedance_correction"),
        (raw().replace("0 / END OF AREA DATA, BEGIN TWO-TERMINAL DC DATA", "0"), "row 38: this line ends a section"),
        (raw().replace("0.08", "abc"), '"abc" is not a finite number'),
        (raw(30), "not a supported revision"),
        ("", "PowerIO cannot read it|no table of buses"),
    ],
    ids=["section", "correction", "comment", "number", "version", "empty"],
)
def test_what_would_be_misread_is_refused(file, imported, text, cause):
    with pytest.raises(jccopf.InputError, match=f"grid.raw.*({cause})"):
        imported(file("grid.raw", text=text))


def test_the_ac_data_is_kept_on_the_cases_base(file, imported):
    case, _ = imported(file("grid.raw", text=raw()), generators=COSTS)
    assert case.lines.loc["line1", ["resistance", "charging"]].tolist() == pytest.approx([0.002, 0.01])
    assert case.lines["tap_ratio"]["line4"] == pytest.approx(1.05 / 0.98)
    assert case.loads["q_mvar"].to_dict() == {"shunt2": 0, "load3": 10, "load4": 20}
    assert case.buses["shunt_mvar"]["2"] == 30
    assert case.buses["voltage_pu"].dropna().to_dict() == {"1": 1, "2": 1, "5": 1}
    assert case.buses["is_reference"].idxmax() == "1"
