import warnings

import pytest

import jccopf

GRID = """function mpc = three
% Two generators feed a town over a triangle. Bus 40 is isolated.
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
    10 3   0 0 0 0 1 1 0 230 1 1.1 0.9;
    20 2   0 0 5 0 1 1 0 230 1 1.1 0.9;
    30 1 145 0 0 0 2 1 0 230 1 1.1 0.9;
    40 4  70 0 0 0 2 1 0 230 1 1.1 0.9;
];
mpc.gen = [
    10 0 0 0 0 1 100 1 200 10;
    20 0 0 0 0 1 100 1 120  0;
    30 0 0 0 0 1 100 0  60  0;
];
mpc.branch = [
    10 20 0 0.05 0  0 0 0 0    0 1;
    10 30 0 0.04 0 80 0 0 1.25 0 1;
    20 30 0 0.05 0  0 0 0 0    0 1;
    20 30 0 0.05 0  0 0 0 0    0 0;
];
mpc.gencost = [
    2 300 0 2 20 100  0    0   0    0;
    1   0 0 3  0   0 60 1800 120 4800;
    2   0 0 1  7   0  0    0   0    0;
];
"""

GAS = """function mgc = pair
mgc.units = 'si';
mgc.sound_speed = 371.6643;
mgc.energy_factor = 2.5e-8;
mgc.standard_density = 0.8;
mgc.junction = [
    1 3e6 5e6 4e6 0 1
    2 4e6 5e6 4e6 0 1
];
mgc.pipe = [
    1 1 2 0.6 50000 0.01 3e6 5e6 1
];
mgc.receipt = [
    1 1 0 100 0 1 1
];
mgc.delivery = [
    1 2 0 50 20 0 1
    2 2 0 50  0 1 1
];
"""

LINKS = """{"it": {"dep": {"delivery_gen": {"1": {"delivery": {"id": "2"}, "gen": {"id": "1"},
"heat_rate_curve_coefficients": [0, 2.5e6, 0], "status": 1}}}}}"""

MPNG = """function mgc = pair
mgc.node.info = [
    1 2 0 1000 400 0 0 0 0  0;
    2 1 0  900 300 0 0 0 0 24;
];
mgc.well = [1 0 0 80 0 1 5000];
mgc.pipe = [1 2 0 0.1];
"""


@pytest.fixture(scope="session")
def texts():
    """Small files of each format, by name."""
    return {"three.m": GRID, "pair.m": GAS, "links.json": LINKS, "mpng.m": MPNG}


@pytest.fixture
def file(tmp_path, texts):
    """Writes one of them, with some of its text replaced."""

    def write(name, *swaps, text=None):
        text = texts[name] if text is None else text
        for old, new in swaps:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def imported():
    """`import_case`, giving the case and the text of its notes."""

    def run(*sources, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = jccopf.import_case(*sources, **options)
        assert [str(one.message) for one in caught if one.category is RuntimeWarning] == []
        return case, "\n".join(str(one.message) for one in caught if one.category is jccopf.JccopfWarning)

    return run
