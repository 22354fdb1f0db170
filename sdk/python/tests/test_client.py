"""What is Python's own. test/sdk has the behaviour that all clients share."""

import asyncio
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest

import tallylock
import tallylock.aio


def until(check):
    for _ in range(1500):
        if check():
            return
        time.sleep(0.02)
    raise AssertionError("it never came true")


def test_a_program_that_never_closes_its_client_ends_in_silence(dev, key):
    program = (
        "import sys, tallylock\n"
        "client = tallylock.Client(sys.argv[1])\n"
        "with client.lock('orders', sys.argv[2]) as hold: print(hold.grants[0].depth)"
    )
    command = [sys.executable, "-c", program, dev.address, key]
    source = str(Path(tallylock.__file__).parents[1])
    ended = subprocess.run(command, cwd=source, capture_output=True, text=True, check=True)
    assert (ended.stdout, ended.stderr) == ("1\n", "")


def test_decorator_takes_its_keys_from_arguments_by_name(client, key):
    @client.locked("orders", lambda source, target: [source, target])
    def merge(reason, source, target=f"{key}-default"):
        """Merges."""
        return [len(client.inspect("orders", each).holders) for each in (reason, source, target)]

    assert merge("why", source=key) == [0, 1, 1]
    assert merge.__doc__ == "Merges."
    assert client.inspect("orders", key).holders == ()


def test_decorator_refuses_what_would_run_outside_the_lock(client):
    async def coroutine(): ...
    def generator():
        yield

    with pytest.raises(TypeError, match=r"tallylock\.aio"):
        client.locked("orders", "a")(coroutine)
    with pytest.raises(TypeError, match="generator"):
        client.locked("orders", "a")(generator)
    with pytest.raises(TypeError, match="asks for 'id'"):
        client.locked("orders", lambda id: id)(lambda order_id: None)
    with pytest.raises(TypeError, match=r"unknown option 'timeout' \(known: wait"):
        client.locked("orders", "a", timeout=1)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (7, {}),
        (b"a", {}),
        ([None], {}),
        ("\ud800", {}),
        ("a", {"wait": "5s"}),
        ("a", {"wait": float("nan")}),
        ("a", {"wait": timedelta(seconds=-1)}),
        ("a", {"mode": "read"}),
    ],
)
def test_bad_arguments_are_refused(client, keys, options):
    with pytest.raises(tallylock.TallylockError) as raised, client.lock("orders", keys, **options):
        pass
    assert raised.value.code == "invalid_argument"


def test_a_value_after_the_release_is_refused(client, key):
    with client.lock("orders", key) as hold:
        assert hold.valid_for > 0
    assert hold.valid_for == 0
    with pytest.raises(tallylock.TallylockError, match="too late"):
        hold.set_value("paid")


def test_threads_exclude_each_other(client, key):
    def bump(_):
        with client.lock("orders", key) as hold:
            hold.set_value(str(int(hold.value or 0) + 1))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(bump, range(24)))
    assert client.inspect("orders", key).value == "24"


def test_an_interrupted_waiter_leaves_the_line(client, key):
    def interrupt(*_):
        raise KeyboardInterrupt

    def once_waiting():
        until(lambda: client.inspect("orders", key).waiters)
        signal.pthread_kill(main, signal.SIGUSR1)

    main = threading.get_ident()
    previous = signal.signal(signal.SIGUSR1, interrupt)
    with client.lock("orders", key), ThreadPoolExecutor() as pool:
        pool.submit(once_waiting)
        with pytest.raises(KeyboardInterrupt), client.lock("orders", key, owner="other"):
            pass
        until(lambda: not client.inspect("orders", key).waiters)
    signal.signal(signal.SIGUSR1, previous)


def test_errors_survive_a_process_pool(client, key):
    with (
        client.lock("orders", key) as hold,
        pytest.raises(tallylock.LockBusyError) as raised,
        client.lock("orders", key, owner="other", wait=0),
    ):
        pass
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.code, copy.holders[0].owner) == (str(raised.value), "busy", hold.owner)


def test_a_cancelled_task_releases_or_leaves_the_line(dev, key):
    async def main():
        async with tallylock.aio.Client(dev.address) as client:

            @client.locked("orders", lambda order: order)
            async def work(order):
                await asyncio.Event().wait()

            holder, waiter = asyncio.create_task(work(key)), asyncio.create_task(work(key))
            await asyncio.to_thread(until, lambda: dev.client.inspect("orders", key).waiters)
            holder.cancel()
            waiter.cancel()
            await asyncio.wait([holder, waiter])
            assert holder.cancelled()
            async with client.lock("orders", key):
                assert (await client.inspect("orders", key)).waiters == ()

    asyncio.run(main())


def test_a_task_that_outlives_its_block_has_no_owner(dev, key):
    async def main():
        async with tallylock.aio.Client(dev.address) as client:
            over = asyncio.Event()

            async def straggler():
                before = tallylock.current_owner()
                await over.wait()
                return before, tallylock.current_owner()

            with tallylock.owner_scope("outer"):
                async with client.lock("orders", key, owner="inner"):
                    task = asyncio.create_task(straggler())
                    await asyncio.sleep(0)
                over.set()
                assert await task == ("inner", None)

    asyncio.run(main())
