import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from jccopf import processes

PARENT = """
import os, time, loky
from jccopf.processes import end_with_parent
pool = loky.ProcessPoolExecutor(1, initializer=end_with_parent, initargs=(os.getpid(),))
print(pool.submit(os.getpid).result(), flush=True)
pool.submit(time.sleep, 300).result()
"""


def test_a_busy_child_ends_when_its_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        assert parent.stdout.read() == b""  # The pipe closes only when the child, which holds it too, has ended.
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("is_gone", [False, True])
def test_on_windows_a_child_waits_on_the_handle_of_its_parent(monkeypatch, is_gone):
    waits = []

    def open_process(access, inherit, pid):
        if is_gone:
            raise OSError("no such process")
        return access, pid

    api = SimpleNamespace(SYNCHRONIZE="synchronize", INFINITE="for ever", OpenProcess=open_process)
    api.WaitForSingleObject = lambda *arguments: waits.append(arguments)
    monkeypatch.setitem(sys.modules, "_winapi", api)
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32"))
    processes.wait_for_parent(os.getppid())
    assert waits == ([] if is_gone else [(("synchronize", os.getppid()), "for ever")])
