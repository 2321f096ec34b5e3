import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from halolith.errors import HalolithError
from halolith_services.runtime.isolation import Isolated, KilledError
from tests.support import wait_until

MODULE = """
import ctypes, os, time
from halolith_services.runtime import isolation

def work(what):
    isolation.allow(1 if what == "hang" else 60, 200 << 20)
    if what == "crash":
        ctypes.string_at(0)
    if what == "hang":
        sum(range(10**15))  # no signal handler of Python's could end this
    try:
        return [len(bytes(1 << 30 if what == "flood" else 1)), os.getpgid(0)]
    except MemoryError:
        return "flooded"

isolation.serve(work)
"""


@pytest.fixture
def isolated(tmp_path, monkeypatch):
    (tmp_path / "risky.py").write_text(MODULE)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]))
    return Isolated("risky")


def test_a_crash_a_hang_and_a_flood_each_cost_one_call(isolated):
    with ThreadPoolExecutor() as pool:
        hang, crash, flood, sound = (pool.submit(isolated, what) for what in ("hang", "crash", "flood", "sound"))
    assert isinstance(hang.exception(), KilledError) and hang.exception().timed_out
    assert isinstance(crash.exception(), KilledError) and crash.exception().name == "Segmentation fault"
    assert flood.result() == "flooded" and sound.result() == isolated("sound")


def test_the_forking_process_is_started_again_if_it_has_gone(isolated):
    os.kill(first := isolated("sound")[1], signal.SIGKILL)
    time.sleep(0.01)
    assert isolated("sound")[0] == 1  # perhaps from the spare process, which was forked before
    assert isolated("sound")[1] != first


def test_the_forking_process_ends_when_idle_until_its_caller_comes_back(isolated, tmp_path):
    (tmp_path / "risky.py").write_text(MODULE.replace("isolation.serve", "isolation._IDLE_S = 0.2\nisolation.serve"))

    def has_ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    first = isolated("sound")[1]
    wait_until(lambda: has_ended(first))
    isolated("sound")
    kept = isolated("sound")[1]
    time.sleep(0.6)
    assert isolated("sound")[1] == isolated("sound")[1] == kept


def test_a_spare_process_that_has_gone_costs_no_call(isolated):
    first = isolated("sound")[1]
    time.sleep(0.05)
    os.killpg(first, signal.SIGKILL)
    time.sleep(0.01)
    assert isolated("sound")[1] != first


def test_one_that_cannot_start_is_not_blamed_on_the_call():
    with pytest.raises(HalolithError, match="could not be started"):
        Isolated("no_such_module")("sound")
