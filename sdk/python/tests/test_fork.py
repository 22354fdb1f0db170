import multiprocessing
import os
import signal

import pytest

import tallylock

FORK = multiprocessing.get_context("fork")


def test_a_fork_has_its_own_connection_and_owner(client, key):
    def child():
        with client.try_lock("orders", key) as same, client.lock("orders", f"{key}-2") as own:
            results.put((hold.lost.is_set(), hold.loss.reason, same, own.owner == hold.owner))

    results = FORK.Queue()
    with client.lock("orders", key) as hold:
        process = FORK.Process(target=child)
        process.start()
        assert results.get(timeout=30) == (True, "forked", None, False)
        process.join()
        assert len(client.inspect("orders", key).holders) == 1


def test_a_fork_that_leaves_the_block_releases_nothing(client, key):
    def fork_inside():
        with client.lock("orders", key), client.quota("seats", key, "ann"):
            if child := os.fork():
                status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
                entry = next(client.counters.entries("seats", key))
                return status, len(client.inspect("orders", key).holders), entry.lapses_in > 0

    parent = os.getpid()
    try:
        assert fork_inside() == (7, 1, True)
    except tallylock.LockLostError:
        if os.getpid() != parent:
            os._exit(7)
        raise
    finally:
        if os.getpid() != parent:
            os._exit(1)


def test_a_fork_does_not_keep_its_dead_parents_hold_alive(client, key):
    def parent():
        with client.lock("orders", key):
            if os.fork() == 0:
                children.put(os.getpid())
            signal.pause()

    children = FORK.SimpleQueue()
    process = FORK.Process(target=parent)
    process.start()
    orphan = children.get()
    try:
        with pytest.raises(tallylock.LockBusyError), client.lock("orders", key, wait=0):
            pass
        process.kill()
        with client.lock("orders", key) as hold:
            assert hold.grants[0].depth == 1
    finally:
        process.kill()
        os.kill(orphan, signal.SIGKILL)
        process.join()
