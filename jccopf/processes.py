"""Child processes that end when the command that started them does."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time

_POLL_SECONDS = 0.2  # Shorter frees a folder's lock sooner, and wakes the child more often.


def end_with_parent(parent_pid: int) -> None:
    """Make this process exit once `parent_pid` has, even if that one is killed. Use it as a pool's initializer.

    A child that outlived its command would keep its memory and its folder's lock. Ctrl-C is left to the parent.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(parent_pid,), daemon=True).start()


def _exit_after(parent_pid: int) -> None:
    wait_for_parent(parent_pid)
    os._exit(1)


def wait_for_parent(parent_pid: int) -> None:
    """Return once the parent has ended, or at once if it has ended already."""
    if sys.platform == "win32":
        # Windows gives an orphan no new parent, so `os.getppid` never changes there.
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent_pid)
        except OSError:
            return
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent_pid:
            time.sleep(_POLL_SECONDS)
