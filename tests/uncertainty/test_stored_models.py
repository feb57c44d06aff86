"""Models that were stored in each format predict what they did then."""

from pathlib import Path

import numpy as np
import pytest

import jccopf

STORED = Path(__file__).parents[1] / "compatibility"


@pytest.mark.parametrize("folder", ["format_2_model", "format_3_model"])
def test_a_stored_model_predicts_what_it_did_also_once_it_is_saved_again(folder, tmp_path):
    then = jccopf.read_mixture(STORED / folder / "predicted.json")
    jccopf.read_model(STORED / folder / "model.json").save(tmp_path / "again.json")
    for path in (STORED / folder / "model.json", tmp_path / "again.json"):
        now = jccopf.read_model(path).predict(STORED / folder / "forecasts.csv")
        for period in range(then.periods):
            # A mixture's file leaves out the components that have no weight.
            kept_now, kept_then = now.weights[period] > 0, then.weights[period] > 0
            for part in ("weights", "means", "covariances"):
                expected = getattr(then, part)[period, kept_then]
                np.testing.assert_allclose(getattr(now, part)[period, kept_now], expected, rtol=1e-6, atol=1e-9)
