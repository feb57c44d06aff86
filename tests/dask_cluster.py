"""A Dask cluster for tests, which listens on this machine's loopback address only."""

import contextlib
import logging
import tempfile

import pytest


@contextlib.contextmanager
def loopback_cluster(workers, **scheduler_settings):
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        dask.config.set({"temporary-directory": scratch}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, **scheduler_settings},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
