"""Tell the format of a grid or a gas network, and hand it to its reader."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jccopf.errors import InputError
from jccopf.files.text import StrPath, as_path, decode, missing, read_bytes
from jccopf.importers.draft import MOST_BYTES, Draft, parse_json, refuse
from jccopf.importers.matgas import add_matgas
from jccopf.importers.matlab import parse_matlab
from jccopf.importers.matpower import add_matpower
from jccopf.importers.mpng import add_mpng
from jccopf.importers.pandapower_net import add_pandapower
from jccopf.importers.pandapower_tables import tables_of_json, tables_of_net
from jccopf.importers.pglib_uc import add_pglib_uc, is_pglib_uc
from jccopf.importers.psse import add_psse
from jccopf.importers.pypsa_network import add_pypsa, load_network
from jccopf.importers.records import MatlabFile, Matrix

# The version and byte order that end the header of a .mat file of versions 5 to 7.
_MAT_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_MAT_SECONDS = 30  # SciPy's reader may never end on a damaged file
_GASLIB = (
    "GasLib's XML is not read. GasModels.jl converts it: parse_file reads a .zip of the .net, .cs and .scn files, and "
    "write_matgas! writes a matgas file."
)
_PICKLE = "this may hold a pickle, and reading one can run any code. "
_REFUSED = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE + "Save the net with pandapower.to_json."),
    **dict.fromkeys((".h5", ".hdf5"), _PICKLE + "Save the network with PyPSA's export_to_netcdf."),
    **dict.fromkeys((".xlsx", ".csv"), "a grid is not read from one table. Give a .m, .mat, .nc, .json or .raw file."),
    **dict.fromkeys((".net", ".scn", ".cs"), _GASLIB + " Give that as the gas file."),
    ".xml": "XML is not read. pandapower converts CGMES (from_cim), and GasModels.jl converts GasLib's networks.",
    **dict.fromkeys((".epc", ".sav", ".rawx"), "this format is not read. Save the grid as a PSS/E .raw file."),
}


def name_of(power: Any) -> str:
    """The default name of the case: that of the grid's file, or of the network in memory."""
    name = as_path(power).resolve().stem if isinstance(power, str | os.PathLike) else getattr(power, "name", None)
    return name if isinstance(name, str) and name else "case"


def add_grid(draft: Draft, power: Any) -> None:
    """Add the grid from a path, a PyPSA network or a pandapower net."""
    if isinstance(power, str | os.PathLike):
        _add_grid_file(draft, as_path(power))
    elif hasattr(power, "snapshot_weightings"):
        add_pypsa(draft, power, "the PyPSA network")
    elif isinstance(power, Mapping) and hasattr(power.get("bus"), "columns"):
        add_pandapower(draft, tables_of_net(power, "the pandapower net"), "the pandapower net")
    else:
        raise InputError(f"power must be a path, a PyPSA network or a pandapower net, not a {type(power).__name__}.")


def _add_grid_file(draft: Draft, path: Path) -> None:
    if not path.exists():
        raise missing(path, "file")
    if cause := _REFUSED.get(path.suffix.lower()):
        refuse(path.name, cause)
    if (path / "case.toml").is_file():
        refuse(str(path), "this is a jccopf case already.")
    if path.is_dir() or path.suffix.lower() == ".nc":
        add_pypsa(draft, load_network(path), path.name)
        return
    data = read_bytes(path, MOST_BYTES)
    if path.suffix.lower() == ".json":
        _add_json(draft, decode(data, path.name), path.name)
    elif path.suffix.lower() == ".raw":
        add_psse(draft, decode(data, path.name), path.name)
    else:
        add_matpower(draft, _read_matlab(data, path))


def _add_json(draft: Draft, text: str, file: str) -> None:
    document = parse_json(text, file)
    if is_pglib_uc(document):
        add_pglib_uc(draft, document, file)
    else:
        add_pandapower(draft, tables_of_json(document, file), file)


def _read_matlab(data: bytes, path: Path) -> MatlabFile:
    if path.suffix.lower() == ".mat" or data.startswith(b"MATLAB "):
        return _read_binary_matlab(data, path.name)
    return parse_matlab(decode(data, path.name), path.name)


def _read_binary_matlab(data: bytes, file: str) -> MatlabFile:
    """Read a binary .mat file, in a process of its own: see matfile.py."""
    if data[124:128] not in _MAT_MARKS:
        refuse(file, "this is not a .mat file of versions 5 to 7. Save it again with save('case.mat', 'mpc', '-v7').")
    command = [sys.executable, "-P", str(Path(__file__).with_name("matfile.py"))]
    try:
        process = subprocess.run(command, input=data, capture_output=True, check=True, timeout=_MAT_SECONDS)
    except subprocess.SubprocessError:
        refuse(file, f"the .mat file is damaged or cut short, or too large to read in {_MAT_SECONDS} s.")
    values = {name: Matrix(rows, [None] * len(rows)) for name, rows in json.loads(process.stdout).items()}
    fields = (name.partition(".") for name in values)
    cases = [struct for struct, _, field in fields if field in ("bus", "junction", "node.info")]
    if len(cases) > 1:
        refuse(file, f"it holds several networks ({', '.join(cases)}). Save the one to import in a file of its own.")
    return MatlabFile.of_struct(file, values, cases[0] if cases else None)


def add_gas_network(draft: Draft, source: StrPath) -> None:
    """Add the gas network from a matgas or an MPNG file."""
    path = as_path(source)
    data = read_bytes(path, MOST_BYTES)
    if (
        path.suffix.lower() in (".net", ".scn", ".cs", ".xml", ".zip")
        or b"gaslib.zib.de/Gas" in data.partition(b"%")[0]
    ):
        refuse(path.name, _GASLIB)
    if path.suffix.lower() == ".json":
        refuse(path.name, "a gas network is not read from JSON. GasModels.jl writes it as matgas, with write_matgas!.")
    matlab_file = _read_matlab(data, path)
    if "junction" in matlab_file.values:
        add_matgas(draft, matlab_file)
    elif "node.info" in matlab_file.values:
        add_mpng(draft, matlab_file)
    if not draft.tables["gas_nodes"]:
        is_grid = "bus" in matlab_file.values
        hint = (
            "It is a grid: give it as the power file." if is_grid else "matgas sets mgc.junction; MPNG, mgc.node.info."
        )
        refuse(path.name, f"it has no gas nodes in service. {hint}")
