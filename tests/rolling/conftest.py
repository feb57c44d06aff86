import pytest

import jccopf


@pytest.fixture(scope="session")
def demo():
    return jccopf.demo_case()


@pytest.fixture(scope="session")
def ready(demo):
    """Windows of 4 periods, with the demo's day of profiles and mixtures, and no history."""
    return demo.replace(periods=4, history=None, holdout=None)


@pytest.fixture(scope="session")
def learning(demo):
    """The same, with the 600 hours of history that end where the series starts."""
    return demo.replace(periods=4, history=demo.history.select(slice(-600, None)), holdout=None, mixture=None)


@pytest.fixture
def series(demo):
    """Three days from a midnight."""
    return demo.holdout.select(slice(72)).to_frame()
