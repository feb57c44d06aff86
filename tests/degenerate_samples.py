"""Ways to spoil samples of three columns, which every fit of a mixture must survive."""

import numpy as np
import pytest

for_each_degeneracy = pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x * [1, 1, 0] + 1e9 + 0.1,
        lambda x: x * 0,
        lambda x: x[:, [0, 1, 1]] * 1e4,
        lambda x: np.repeat(x[:2], 200, 0),
        lambda x: x[:3],
        lambda x: x[:1],
        lambda x: np.vstack([x, [1e12, 0, 0]]),
        lambda x: np.maximum(x, 1).round(),
    ],
    ids=["constant column", "all constant", "same columns", "same rows", "three rows", "one row", "outlier", "stuck"],
)
