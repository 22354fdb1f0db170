"""The one thread that does all of the process's talking to sidecars.

Holds are watched there, so that neither a busy thread nor a blocked event loop of the app delays
the news of a renewal or a loss. A fork starts without it, and gets its own on first use.
"""

import asyncio
import contextvars
import os
import selectors
import socket
import threading
import weakref
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        # epoll and kqueue keep their state in the kernel, where a fork could change its parent's.
        super().__init__(getattr(selectors, "PollSelector", selectors.SelectSelector)())
        self.sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()

    async def sock_connect(self, sock: socket.socket, address: Any) -> None:
        self.sockets.add(sock)
        await super().sock_connect(sock, address)


_loop: _Loop | None = None
_starting = threading.Lock()
# Kept alive in a fork, so that no finalizer acts on what belongs to the parent.
_inherited: list[_Loop] = []


def loop() -> asyncio.AbstractEventLoop:
    global _loop
    with _starting:
        if _loop is None:
            _loop = _Loop()
            threading.Thread(target=_loop.run_forever, name="tallylock", daemon=True).start()
        return _loop


def submit(work: Coroutine[Any, Any, T]) -> Future[T]:
    # In an empty context: a connection outlives the caller that happened to open it.
    return contextvars.Context().run(asyncio.run_coroutine_threadsafe, work, loop())


class Waiter:
    """How an asyncio caller waits for the worker."""

    async def wait(self, future: Future[T]) -> T:
        return await asyncio.wrap_future(future)

    async def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work` on the worker. Interrupting the caller cancels it."""
        future = submit(work)
        try:
            return await self.wait(future)
        finally:
            future.cancel()

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work` on the worker, to its end even if the caller is interrupted."""
        return await asyncio.shield(asyncio.wrap_future(submit(work)))


class BlockingWaiter(Waiter):
    """How a thread waits. It never suspends, so `complete` can run what awaits it."""

    async def wait(self, future: Future[T]) -> T:
        return future.result()

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        return submit(work).result()


def complete(call: Coroutine[Any, Any, T]) -> T:
    """Runs, in the caller's thread and context, a coroutine that awaits only a BlockingWaiter."""
    try:
        call.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    raise AssertionError("a blocking call was suspended")


def _after_fork() -> None:
    global _loop, _starting
    if _loop is not None:
        # While a copy of the socket is open here, the sidecar would not see the parent die.
        null = os.open(os.devnull, os.O_RDWR)
        for sock in _loop.sockets:
            if sock.fileno() >= 0:
                os.dup2(null, sock.fileno(), inheritable=False)
        os.close(null)
        _inherited.append(_loop)
    _loop, _starting = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
