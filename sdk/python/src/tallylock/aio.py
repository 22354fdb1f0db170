"""The client for asyncio. It belongs to no event loop, so one can serve the whole process."""

import asyncio
import functools
import inspect
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from tallylock import _locks
from tallylock._attached import Attached
from tallylock._channel import Channel
from tallylock._counters import Counters
from tallylock._decorator import keys_from_arguments
from tallylock._errors import LockLostError, TallylockError
from tallylock._hold import BaseHold, check_options, holding, take
from tallylock._quota import Reservation, reserving
from tallylock._service import Service
from tallylock._values import Add, Keys, KeyState, LockOptions, Seconds
from tallylock._worker import Waiter

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Client", "Counters", "Hold"]

P = ParamSpec("P")
T = TypeVar("T")


class Hold(BaseHold):
    lost: asyncio.Event
    """Set when the hold is lost. Nothing cancels your task: race your work against it."""

    def __init__(self, service: Service, attached: Attached) -> None:
        super().__init__(service, attached)
        self.lost = lost = asyncio.Event()
        loop = asyncio.get_running_loop()

        def tell() -> None:
            # The app's loop may have been closed under the hold.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(lost.set)

        self._on_loss(tell)

    async def guard(self) -> list[dict[str, Any]]:
        """Items for your own DynamoDB transaction, which fail once the hold is superseded."""
        return await self._guard()

    async def publish(self, value: str) -> None:
        """Sets the keys' value and keeps the hold, or raises `LockLostError`."""
        await self._publish(value)


class Client:
    """One connection to a sidecar. The arguments are those of `tallylock.Client`."""

    def __init__(self, address: str | None = None, *, retry_for: Seconds | None = None) -> None:
        channel = Channel(address, retry_for)
        self._locks = Service("LockService", channel, Waiter())
        self._counters = Service("CounterService", channel, Waiter())
        self.counters = Counters(self._counters)

    @asynccontextmanager
    async def lock(
        self, lock: str, keys: Keys, **options: "Unpack[LockOptions]"
    ) -> AsyncIterator[Hold]:
        """Holds the keys for the block. Leaving it after a loss raises `LockLostError`."""
        async with holding(Hold(self._locks, await take(self._locks, lock, keys, options))) as hold:
            yield hold

    @asynccontextmanager
    async def try_lock(
        self, lock: str, keys: Keys, **options: "Unpack[LockOptions]"
    ) -> AsyncIterator[Hold | None]:
        """Like `lock`, but by default it tries once, and a busy or closed key gives None."""
        attached = await _locks.try_take(self._locks, lock, keys, options)
        if attached is None:
            yield None
            return
        async with holding(Hold(self._locks, attached)) as hold:
            yield hold

    def locked(
        self, lock: str, keys: Keys | Callable[..., Keys], **options: "Unpack[LockOptions]"
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Coroutine[Any, Any, T]]]:
        """Decorates an async function to run under `lock`, on the keys that its arguments give."""
        check_options(options)

        def decorate(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
            if not inspect.iscoroutinefunction(function):
                raise TypeError("tallylock.aio locks async functions; use tallylock.Client")
            keys_of = keys_from_arguments(function, keys)

            @functools.wraps(function)
            async def locked(*args: P.args, **kwargs: P.kwargs) -> T:
                async with self.lock(lock, keys_of(*args, **kwargs), **options):
                    result: T = await function(*args, **kwargs)
                    return result

            return locked

        return decorate

    async def lead(
        self,
        lock: str,
        key: str,
        work: Callable[[Hold], Awaitable[object]],
        *,
        name: str | None = None,
        on_error: Callable[[TallylockError], object] | None = None,
    ) -> None:
        """Stands for election, and runs `work` for each term as leader.

        A lost term cancels `work`, and the campaign goes on. It ends when `work` returns of its
        own accord. Cancel it to resign.
        """

        async def serve(attached: Attached) -> bool:
            try:
                async with holding(Hold(self._locks, attached), lend_owner=False) as hold:
                    await _until_lost(hold, work(hold))
            except LockLostError as error:
                if error is not attached.loss:
                    raise
            return attached.loss is None

        await _locks.campaign(self._locks, lock, key, name, serve, on_error)

    def quota(
        self, counter: str, key: str, id: str, *, amount: int = 1, ttl: Seconds = 60
    ) -> AbstractAsyncContextManager[Reservation]:
        """Reserves room for the block, and confirms it unless the block raises."""
        return reserving(self._counters, Add(counter, key, id, amount, ttl))

    async def inspect(self, lock: str, key: str) -> KeyState:
        return await _locks.inspect(self._locks, lock, key)

    async def watch(self, lock: str, key: str) -> AsyncGenerator[KeyState, None]:
        """The key's state: now, whenever its holders or value change, and after a reconnection."""
        with closing(_locks.Watch(self._locks, lock, key)) as watch:
            while True:
                yield await watch.next()

    async def reopen(self, lock: str, key: str) -> bool:
        """Ends what is left of a key's minInterval or lockDelay. False if it was open."""
        return await _locks.reopen(self._locks, lock, key)

    async def revoke(self, lock: str, key: str, fencing_token: int, *, reason: str = "") -> bool:
        """Ends one ownership by force. False if it had ended."""
        return await _locks.revoke(self._locks, lock, key, fencing_token, reason)

    async def close(self) -> None:
        """Ends the connection, and with it this client's waits, watches and holds."""
        await self._locks.waiter.finish(self._locks.channel.close())

    async def __aenter__(self) -> "Client":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


async def _until_lost(hold: Hold, work: Awaitable[object]) -> None:
    working = asyncio.ensure_future(work)
    losing = asyncio.ensure_future(hold.lost.wait())
    try:
        await asyncio.wait([working, losing], return_when=asyncio.FIRST_COMPLETED)
    finally:
        losing.cancel()
        working.cancel()
        # The next term must not start beside this one's clean-up.
        await asyncio.wait([working])
    if not (working.cancelled() and hold.loss):
        working.result()
