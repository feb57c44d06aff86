"""A MATLAB .mat file on the standard input, as JSON on the standard output: the rows of each value, by its full name.

This is a program, and imports nothing of jccopf. SciPy's reader can crash on a damaged file, so it gets a process of
its own.
"""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat


def _rows(value: Any) -> list[list[Any]]:
    """A value as rows of numbers and texts. What is no plain table, such as a sparse one, is a "?"."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufUO" or value.ndim > 2:
        return [["?"]]
    if value.dtype.kind == "U":
        return [[text.rstrip()] for text in value.tolist()]
    if value.dtype.kind == "O":
        return [[(_rows(cell) or [[""]])[0][0] for cell in row] for row in value if row.size]
    return value.astype(float).tolist() if value.size else []


def _values(name: str, value: Any) -> Iterator[tuple[str, list[list[Any]]]]:
    """The value under its name; or, for a struct, each of its fields under a dotted name."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _values(f"{name}.{field}", value[field].flat[0])
    else:
        yield name, _rows(value)


if __name__ == "__main__":
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))
    print(json.dumps(dict(pair for name in variables if name[0] != "_" for pair in _values(name, variables[name]))))
