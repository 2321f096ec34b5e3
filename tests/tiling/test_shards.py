"""Shards share a job evenly, make nothing twice, and ask the job folder only about their own part."""

import threading
import time
from statistics import mean

import pytest

from halolith_services.runtime.cancellation import Cancellation
from halolith_services.tiling.running.claims import Claims
from halolith_services.tiling.storage.store import Store
from tests.shards import run_batch, wires
from tests.support import write_layout


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("shards") / "in.gds", wires(8, 4))


@pytest.fixture(scope="module")
def together(address, layout):
    return run_batch(address, layout, 8, latency_s=0.002)


def test_shards_that_start_together_make_nothing_twice(together):
    assert set(together.made.values()) == {1}


def test_the_last_pass_reads_one_record_of_each_shard_and_each_piece_of_the_mask_once(together):
    reads = together.last_pass.reads
    assert set(reads.values()) == {1}
    assert sum("/records/" in path for path in reads) == 8
    assert sum("/pieces/" in path for path in reads) <= 8 * 4
    assert together.last_pass.requests == len(reads) + 1


def test_shards_that_run_one_after_another_do_equal_work_and_make_the_same(address, layout, together):
    batch = run_batch(address, layout, 8, order=[5, 0, 7, 2, 4, 1, 6, 3])
    assert max(batch.costs_s) <= 1.25 * mean(batch.costs_s)
    assert batch.made == together.made
    assert (batch.outcome.mask, batch.outcome.verification) == (together.outcome.mask, together.outcome.verification)


def holds(claims, wait=False):
    with claims.holding("tile", Cancellation(), wait) as held:
        return held


def test_a_claim_is_waited_for_while_its_shard_lives(tmp_path):
    first, second = (Claims(Store(str(tmp_path)), "run", index) for index in (0, 1))
    with first.holding("tile", Cancellation(), wait=False):
        assert not holds(second)
        (waiting := threading.Thread(target=holds, args=(second, True))).start()
        waiting.join(0.3)
        assert waiting.is_alive()
    waiting.join(30)
    assert not waiting.is_alive() and not list(tmp_path.glob("runs/run/claims/*"))


@pytest.mark.parametrize("claim", ["0 1000000000", "1 {now}", "junk", ""], ids=["old", "its own", "damaged", "empty"])
def test_a_dead_shards_claim_is_taken_over(tmp_path, claim):
    (store := Store(str(tmp_path))).write("runs/run/claims/tile", claim.format(now=int(time.time())).encode())
    assert holds(Claims(store, "run", 1))
