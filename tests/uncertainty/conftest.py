"""Most tests share two farms: each other number of variables is compiled anew."""

import pytest

from jccopf import ErrorModel
from jccopf.case.wind import simulate_wind


@pytest.fixture(scope="session")
def wind():
    return simulate_wind({"north": 200.0, "south": 120.0}, 30_000, seed=3)


@pytest.fixture(scope="session")
def history(wind):
    return wind.select(slice(6000))


@pytest.fixture(scope="session")
def holdout(wind):
    return wind.select(slice(6000, None))


@pytest.fixture(scope="session")
def model(history):
    return ErrorModel().fit(history)


@pytest.fixture(scope="session")
def rolling_file(history, tmp_path_factory):
    """A saved model with a horizon, so that each test can update a copy of its own."""
    path = tmp_path_factory.mktemp("rolling") / "model.json"
    ErrorModel(horizon=12).fit(history).save(path)
    return path
