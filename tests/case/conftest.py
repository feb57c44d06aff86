import pandas as pd
import pytest

from jccopf.case.assemble import all_tables
from jccopf.case.settings import SETTINGS

# Every table of a case on an ordinary day, as small as it can be.
FILES = {
    "case.toml": 'format = 1\nname = "small"\nperiods = 2\nperiod_hours = 0.5\nstart = "2024-03-01T06:00"\n',
    "buses.csv": "id\nisle\n",
    "lines.csv": "id,from_bus,to_bus,reactance,limit_mw\nl1,007,b2,0.1,100\nl2,b2,NA,0.2,\n",
    "generators.csv": (
        "id,bus,p_min_mw,p_max_mw,cost_1,gas_node,storage,fuel_1\ng1,007,10,200,2,n2,s1,0.15\ng2,NA,,90,,,,\n"
    ),
    "cost_curves.csv": "generator,p_mw,cost_per_h\ng2,0,0\ng2,40,800\ng2,90,2500\n",
    "start_costs.csv": "generator,off_h,extra_cost\ng2,4,300\n",
    "reserve_products.csv": "id,direction,requirement_mw\nspin,Up,5\n",
    "reserve_providers.csv": "id,product,generator\nspin g2,spin,g2\n",
    "loads.csv": "id,bus,p_mw,profile,shed_cost\nd1,b2,120,power,1000\n",
    "wind_farms.csv": "id,bus,capacity_mw\nwind1,b2,50\n",
    "batteries.csv": "id,bus,energy_max_mwh,charge_max_mw,discharge_max_mw,charge_efficiency\nbat,b2,40,10,10,0.9\n",
    "links.csv": "id,from_bus,to_bus,flow_max_mw\ndc,b2,isle,30\n",
    "power_to_gas.csv": "id,bus,node,p_max_mw,gas_t_per_mwh\nptg,isle,n2,5,0.04\n",
    "gas_nodes.csv": "id,pressure_min_bar,pressure_max_bar\nn1,40,60\nn2,35,60\nn3,30,70\n",
    "pipes.csv": "id,from_node,to_node,weymouth,linepack\np1,n1,n2,4,0.5\n",
    "short_pipes.csv": "id,from_node,to_node\nsp,n2,n3\n",
    "valves.csv": "id,from_node,to_node,open\nv1,n1,n3,closed\n",
    "compressors.csv": "id,from_node,to_node,ratio_max,reverse\nc1,n2,n3,1.3,Bypass\n",
    "regulators.csv": "id,from_node,to_node\nr1,n3,n2\n",
    "wells.csv": "id,node,flow_min_t_per_h,flow_max_t_per_h,cost\nw1,n1,0,110,150\n",
    "storages.csv": "id,node,level_max_t,level_start_t,charge_max_t_per_h,discharge_max_t_per_h\ns1,n2,80,40,9,9\n",
    "gas_loads.csv": "id,node,flow_t_per_h\ne1,n3,20\n",
    "profiles.csv": "period,power,wind1\n1,0.8,20\n2,1,35.5\n",
    "commitment.csv": "period,g2\n1,0\n2,1\n",
    "history.csv": "time,wind1_forecast,wind1_actual\n2024-01-01T00:00,20,25\n2024-01-01T00:30,30,\n",
    "mixture.json": '{"format": 1, "variables": ["wind1"], "periods": ['
    + ", ".join(['{"weights": [1], "means": [[0]], "covariances": [[[25]]]}'] * 2)
    + "]}",
}


@pytest.fixture
def case_folder(tmp_path):
    """Writes the small case. An edit is (file, old, new); with `old` None, `new` is the whole file, or removes it."""

    def write(*edits):
        files = dict(FILES)
        for name, old, new in edits:
            assert old is None or old in files[name]
            files[name] = new if old is None else files[name].replace(old, new)
        folder = tmp_path / "small"
        folder.mkdir(exist_ok=True)
        for name, text in files.items():
            if text is not None:
                (folder / name).write_text(text, encoding="utf-8")
        return folder

    return write


@pytest.fixture
def assert_same_case():
    def check(one, other):
        assert [getattr(one, name) for name in SETTINGS] == [getattr(other, name) for name in SETTINGS]
        pairs = [(getattr(one, name), getattr(other, name)) for name in all_tables()]
        for name in ("history", "holdout", "mixture"):
            assert (getattr(one, name) is None) == (getattr(other, name) is None)
            if name != "mixture" and getattr(one, name) is not None:
                pairs.append((getattr(one, name).to_frame(), getattr(other, name).to_frame()))
        for left, right in pairs:
            if not left.equals(right):
                pd.testing.assert_frame_equal(left, right, check_exact=True)
        if one.mixture is not None:
            assert one.mixture.variables == other.mixture.variables
            for part in ("weights", "means", "covariances"):
                used = one.mixture.weights > 0, other.mixture.weights > 0
                assert (getattr(one.mixture, part)[used[0]] == getattr(other.mixture, part)[used[1]]).all()

    return check
