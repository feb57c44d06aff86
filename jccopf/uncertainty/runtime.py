"""Where JAX runs, its cache of compiled code, and the time that a stage takes."""

from __future__ import annotations

import functools
import importlib
import logging
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import jax
import platformdirs
from threadpoolctl import ThreadpoolController

_OFF = {"", "0", "off", "no", "none", "false"}
_log = logging.getLogger(__name__)


def cache_folder() -> Path | None:
    """JCCOPF_CACHE if it is set, and else the system's place for a user's caches. None if it is switched off."""
    setting = os.environ.get("JCCOPF_CACHE")
    if setting is None:
        return platformdirs.user_cache_path("jccopf", appauthor=False)
    return None if setting.strip().lower() in _OFF else Path(setting).expanduser()


@functools.cache
def enable_compile_cache() -> Path | None:
    """Keep compiled code between runs, and say where. A cache that the user has given to JAX is left as it is."""
    if users_folder := jax.config.values["jax_compilation_cache_dir"]:
        return Path(users_folder)
    try:
        folder = cache_folder()
        if folder is None:
            return None
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except (OSError, RuntimeError) as error:
        _log.debug("Compiled code is not cached: %s", error)
        return None
    # A full disk or a damaged entry only costs a compile.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache entry")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX skips what compiles within a second, which is most of the code here.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    return folder


def one_blas_thread() -> AbstractContextManager:
    """Hold BLAS to one thread. A fit's matrices are small, and on a busy machine spinning threads slow it down."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls its LAPACK, which must be loaded to be found.
    return ThreadpoolController()


def device_name() -> str:
    """Such as "cpu" or "gpu (NVIDIA A100)"."""
    device = jax.devices()[0]
    return device.platform if device.device_kind == device.platform else f"{device.platform} ({device.device_kind})"


@contextmanager
def stage(seconds: dict[str, float], name: str, message: str | None = None) -> Iterator[None]:
    """Log the message, and record the time that the block takes under `name` in `seconds`."""
    if message:
        _log.info(message)
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start
