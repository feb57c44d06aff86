"""The offline track: the Dirichlet process, refitted beside the windows or at fixed ones."""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import NamedTuple

Job = Callable[[], int]
_WORKER = "from jccopf.rolling.offline import serve; serve()"
_NICENESS = 10


class Count(NamedTuple):
    components: int
    window: int  # whose history it was found in


class InLine:
    """Refits within the window, so that the same data give the same run."""

    failure: str | None = None
    is_free = True

    def __init__(self) -> None:
        self._found: Count | None = None

    def submit(self, job: Job, window: int) -> None:
        self._found = Count(job(), window)

    def collect(self) -> Count | None:
        found, self._found = self._found, None
        return found

    def close(self) -> None:
        """Nothing runs beside the windows."""


class Background:
    """Refits in a process of its own. No method waits for it.

    It is a plain subprocess: `multiprocessing` would run the user's script again, and Dask's workers may not use it.
    """

    def __init__(self) -> None:
        self.failure: str | None = None
        self.process: subprocess.Popen[bytes] | None = None
        self._running: Future[Count] | None = None

    @property
    def is_free(self) -> bool:
        return self._running is None and self.failure is None

    def submit(self, job: Job, window: int) -> None:
        try:
            self.process = self.process or self._started()
        except OSError as error:
            self.failure = f"it could not be started: {error}"
            return
        self._running = Future()
        Thread(target=_ask, args=(self.process, job, window, self._running), daemon=True).start()

    def collect(self) -> Count | None:
        if self._running is None or not self._running.done():
            return None
        done, self._running = self._running, None
        if done.exception() is None:
            return done.result()
        self.failure = str(done.exception())
        self.close()
        return None

    def close(self) -> None:
        if self.process is not None:
            _end(self.process)
        self.process = self._running = None

    def _started(self) -> subprocess.Popen[bytes]:
        paths = os.pathsep.join(path for path in sys.path if path)
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONPATH": paths}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([sys.executable, "-P", "-c", _WORKER], env=environment, **pipes)  # type: ignore[call-overload]
        if hasattr(os, "setpriority"):
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        weakref.finalize(self, _end, process)
        return process


def _ask(process: subprocess.Popen[bytes], job: Job, window: int, answer: Future[Count]) -> None:
    assert process.stdin is not None and process.stdout is not None
    line = ""
    with contextlib.suppress(OSError, ValueError):
        pickle.dump(job, process.stdin)
        process.stdin.flush()
        line = process.stdout.readline().decode().strip()
    if line.isdigit():
        answer.set_result(Count(int(line), window))
    else:
        answer.set_exception(RuntimeError(line or f"its process ended with the status {process.wait()}"))


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


def serve() -> None:
    """Run the jobs that the parent sends, until it closes the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which may go on
    with os.fdopen(os.dup(1), "w") as answers:
        os.dup2(2, 1)  # whatever a library prints must not pass for an answer
        while True:
            try:
                answer = str(pickle.load(sys.stdin.buffer)())
            except EOFError:
                return
            except Exception as error:
                answer = " ".join(f"{type(error).__name__}: {error}".split())
            print(answer, file=answers, flush=True)
