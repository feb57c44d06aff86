import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    # The studies go first. Started late, they would keep one worker busy long after the other is done.
    items.sort(key=lambda item: item.path.name != "test_studies.py")
    # By now every library is imported, and the collector would walk them all again and again.
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real inputs, with cases/ and data/ in it."""
    folder = os.environ.get("JCCOPF_DATA")
    if not folder or not (Path(folder) / "cases").is_dir():
        pytest.skip("needs real data: set JCCOPF_DATA to a folder with cases/ and data/")
    return Path(folder).resolve()
