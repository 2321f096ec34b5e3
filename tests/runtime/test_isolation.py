import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from halolith.errors import HalolithError
from halolith_services.runtime.isolation import KilledError
from halolith_services.runtime.isolation.forking import Forking
from halolith_services.runtime.isolation.spawning import Spawning
from tests.support import wait_until

MODULE = """
import ctypes, os, time
from halolith_services.runtime import isolation
from halolith_services.runtime.isolation import forking

def work(what, allow):
    allow({"hang": 1, "wait": 0.5, "block": 0.05}.get(what, 60), 200 << 20)
    print("a library's chatter", flush=True)
    if what == "crash":
        ctypes.string_at(0)
    if what == "hang":
        sum(range(10**15))  # no signal handler of Python's could end this
    time.sleep({"wait": 1, "block": 600}.get(what, 0))
    try:
        return [len(b"x" * (2 << 30 if what == "flood" else 1)), os.getpgid(0)]
    except MemoryError:
        return "flooded"

isolation.serve(work)
"""
BOTH_WAYS = pytest.mark.parametrize("way", [Forking, Spawning])


@pytest.fixture(autouse=True)
def risky(tmp_path, monkeypatch):
    (tmp_path / "risky.py").write_text(MODULE)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]))
    return tmp_path / "risky.py"


@pytest.fixture
def isolated():
    return Forking("risky")


@BOTH_WAYS
def test_a_crash_a_hang_and_a_flood_each_cost_one_call(way):
    isolated = way("risky")
    with ThreadPoolExecutor() as pool:
        hang, crash, flood, sound = (pool.submit(isolated, what) for what in ("hang", "crash", "flood", "sound"))
    assert isinstance(hang.exception(), KilledError) and hang.exception().cause == "time"
    assert (crash.exception().cause, crash.exception().name) == ("crash", "Segmentation fault")
    if way is Forking:  # the kernel refuses the memory, and the function sees that
        assert flood.result() == "flooded" and sound.result() == isolated("sound")
    else:
        assert flood.exception().cause == "memory" and sound.result()[0] == isolated("sound")[0] == 1


@BOTH_WAYS
def test_waiting_for_a_core_does_not_count_but_waiting_for_ever_does(way):
    isolated = way("risky")
    assert isolated("wait")[0] == 1
    with pytest.raises(KilledError) as raised:
        isolated("block")
    assert raised.value.cause == "time"


@BOTH_WAYS
def test_a_limit_that_the_system_refuses_is_skipped(way, risky):
    refusing = "import resource\ndef refuse(*_): raise ValueError('current limit exceeds maximum limit')\n"
    risky.write_text(f"{refusing}resource.setrlimit = refuse\n{MODULE}")
    assert way("risky")("sound")[0] == 1


def test_the_forking_process_is_started_again_if_it_has_gone(isolated):
    os.kill(first := isolated("sound")[1], signal.SIGKILL)
    time.sleep(0.01)
    assert isolated("sound")[0] == 1  # perhaps from the spare process, which was forked before
    assert isolated("sound")[1] != first


def test_the_forking_process_ends_when_idle_until_its_caller_comes_back(isolated, risky):
    risky.write_text(MODULE.replace("isolation.serve", "forking._IDLE_S = 0.2\nisolation.serve"))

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


def test_a_started_process_serves_one_call_and_one_that_has_gone_costs_none():
    (isolated := Spawning("risky")).prepare()
    (spare,) = isolated._spares
    spare.kill()
    served = {isolated("sound")[1] for _ in range(3)}
    assert len(served - {spare.pid}) == 3 and not any(map(psutil.pid_exists, served))


@BOTH_WAYS
def test_one_that_cannot_start_is_not_blamed_on_the_call(way):
    with pytest.raises(HalolithError, match="could not be started"):
        way("no_such_module")("sound")
