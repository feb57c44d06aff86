"""Any bytes give a case or an InputError."""

import io
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jccopf

# Set JCCOPF_FUZZ for a longer run.
MANY = settings(max_examples=int(os.environ.get("JCCOPF_FUZZ", "40")))
WORDS = [
    *("0", "-1", "1", "2", "4", "0.5", "1e308", "-1e308", "1e-320", "1e999", "9" * 400, "Inf", "-Inf", "NaN"),
    *(
        "",
        "'a'",
        '"b"',
        "[",
        "]",
        "{",
        "}",
        "[]",
        "{}",
        ";",
        ",",
        "...",
        "%",
        "=",
        "*",
        "/",
        "\n",
        "\0",
        "null",
        "true",
    ),
]
SOURCES = {"three.m": "power", "pair.m": "gas", "links.json": "links", "mpng.m": "gas"}


def mat_bytes(compressed):
    grid = {
        "baseMVA": 100,
        "bus": np.array([[1, 3, 0], [2, 1, 50]]),
        "gen": np.array([[1, 0, 0, 0, 0, 1, 100, 1, 200, 0]], float),
        "branch": np.array([[1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1]]),
        "gen_name": np.array(["only"], object),
    }
    scipy.io.savemat(buffer := io.BytesIO(), {"mpc": grid}, do_compression=compressed)
    return b"MATLAB 5.0".ljust(116) + buffer.getvalue()[116:]  # the header holds the date


def pandapower_text():
    line = {"from_bus": 0, "to_bus": 1, "x_ohm_per_km": 0.4, "length_km": 9, "max_i_ka": 1, "max_loading_percent": 90}
    tables = {
        "bus": [{"vn_kv": 110}] * 2,
        "line": [line],
        "trafo": [{"hv_bus": 0, "lv_bus": 1, "vn_hv_kv": 110, "vn_lv_kv": 110, "sn_mva": 40, "vk_percent": 12}],
        "ext_grid": [{"bus": 0}],
        "load": [{"bus": 1, "p_mw": 30}],
        "pwl_cost": [{"et": "ext_grid", "element": 0, "points": [[0, 20, 5], [20, 90, 9]]}],
    }
    frames = {
        name: {"_class": "DataFrame", "_object": pd.DataFrame(rows).to_dict("split")} for name, rows in tables.items()
    }
    return json.dumps({"_class": "pandapowerNet", "_object": frames})


@pytest.fixture(scope="module")
def attempt(tmp_path_factory, texts, imported):
    """Imports the sound files with one of them replaced, and says whether that gave a case."""
    folder = tmp_path_factory.mktemp("bytes")
    for name, text in texts.items():
        (folder / name).write_text(text)

    def run(name, data):
        sources = {"power": folder / "three.m"} | ({"gas": folder / "pair.m"} if name == "links.json" else {})
        sources[SOURCES.get(name, "power")] = path = folder / f"changed-{name}"
        path.write_bytes(data)
        try:
            case, _ = imported(**sources, gas_price=100)
        except jccopf.InputError as error:
            assert all(fault.cause for fault in error.faults) and len(str(error)) < 20_000
            return False
        assert np.isfinite(case.generators[["p_max_mw", "cost_1", "fuel_1"]].to_numpy()).all()
        assert np.isfinite([*case.lines.reactance, *case.loads.p_mw, *case.pipes.weymouth]).all()
        return True

    return run


def test_the_unchanged_files_import(attempt, texts):
    files = {name: text.encode() for name, text in (texts | {"net.json": pandapower_text()}).items()}
    assert all(attempt(name, data) for name, data in (files | {"grid.mat": mat_bytes(True)}).items())


@pytest.mark.parametrize("name", [*SOURCES, "grid.mat", "net.json"])
@MANY
@given(data=st.binary(max_size=300))
def test_noise_is_refused(attempt, name, data):
    assert not attempt(name, data)


@pytest.mark.parametrize("name", [*SOURCES, "net.json"])
@MANY
@given(random=st.randoms(use_true_random=True))
def test_a_few_changed_words(attempt, texts, name, random):
    parts = re.split(r"([-\w.]+|[][{};])", texts.get(name) or pandapower_text())
    for _ in range(random.randint(1, 3)):
        parts[random.randrange(1, len(parts), 2)] = random.choice(WORDS)
    attempt(name, "".join(parts).encode())


@pytest.mark.parametrize("compressed", [False, True])
@settings(MANY, max_examples=MANY.max_examples // 4)  # each starts a process
@given(random=st.randoms(use_true_random=True))
@pytest.mark.slow
def test_a_damaged_mat_file(attempt, compressed, random):
    data = bytearray(mat_bytes(compressed))
    for _ in range(random.randint(1, 4)):
        data[random.randrange(120, len(data))] = random.choice([0, 1, 2, 14, 127, 255, random.randrange(256)])
    attempt("grid.mat", bytes(data[: random.choice([None, None, random.randrange(len(data))])]))


def test_a_type_code_that_scipy_does_not_check_is_refused(attempt):
    data = bytearray(mat_bytes(False))
    doubles = data.index(bytes([9, 0, 0, 0, 80, 0, 0, 0]))  # the tag of the generator's ten numbers
    data[doubles] = 0
    assert not attempt("grid.mat", bytes(data))


@pytest.mark.parametrize("name", ["three.m", "links.json"])
@pytest.mark.parametrize("piece", ["[", "'", "1", "a.", " ", "%{\n", "-"])
def test_a_long_run_of_one_piece(attempt, name, piece):
    assert not attempt(name, ("mpc.bus = " * (name == "three.m") + piece * 200_000).encode())
