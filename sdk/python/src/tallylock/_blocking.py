"""The client for threads: the coroutines of the asyncio client, run without an event loop."""

import functools
import inspect
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, closing, contextmanager
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from tallylock import _counters, _locks
from tallylock._attached import Attached
from tallylock._channel import Channel
from tallylock._decorator import keys_from_arguments
from tallylock._errors import LockLostError, TallylockError
from tallylock._hold import BaseHold, check_options, holding, take
from tallylock._quota import Reservation, reserving
from tallylock._service import Service
from tallylock._values import Add, Keys, KeyState, LockOptions, Seconds
from tallylock._worker import BlockingWaiter, complete

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def _block(manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
    entered = complete(manager.__aenter__())
    try:
        yield entered
    except BaseException as error:
        if not complete(manager.__aexit__(type(error), error, error.__traceback__)):
            raise
    else:
        complete(manager.__aexit__(None, None, None))


def _call(
    method: Callable[Concatenate[_counters.Counters, P], Coroutine[Any, Any, T]],
) -> "Callable[Concatenate[Counters, P], T]":
    def call(self: "Counters", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return complete(method(self._calls, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


def _listing(
    method: Callable[Concatenate[_counters.Counters, P], AsyncIterator[T]],
) -> "Callable[Concatenate[Counters, P], Iterator[T]]":
    def listing(self: "Counters", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        items = method(self._calls, *args, **kwargs)

        async def step() -> list[T]:
            async for item in items:
                return [item]
            return []

        while found := complete(step()):
            yield from found

    functools.update_wrapper(listing, method)
    return listing


class Counters:
    """The calls of `CounterService`, one for one."""

    def __init__(self, service: Service) -> None:
        self._calls = _counters.Counters(service)

    add = _call(_counters.Counters.add)
    add_all = _call(_counters.Counters.add_all)
    resize = _call(_counters.Counters.resize)
    remove = _call(_counters.Counters.remove)
    confirm = _call(_counters.Counters.confirm)
    get = _call(_counters.Counters.get)
    set_limit = _call(_counters.Counters.set_limit)
    entries = _listing(_counters.Counters.entries)
    keys = _listing(_counters.Counters.keys)
    increment = _call(_counters.Counters.increment)
    next = _call(_counters.Counters.next)


class Hold(BaseHold):
    lost: threading.Event
    """Set when the hold is lost. Nothing interrupts your code: check it, or wait on it."""

    def __init__(self, service: Service, attached: Attached) -> None:
        super().__init__(service, attached)
        self.lost = threading.Event()
        self._on_loss(self.lost.set)

    def guard(self) -> list[dict[str, Any]]:
        """Items for your own DynamoDB transaction, which fail once the hold is superseded."""
        return complete(self._guard())

    def publish(self, value: str) -> None:
        """Sets the keys' value and keeps the hold, or raises `LockLostError`."""
        complete(self._publish(value))


class Client:
    """One connection to a sidecar, for any number of threads. It opens on first use.

    `address` is `HOST:PORT` or `unix:PATH`, and defaults to `TALLYLOCK_ADDRESS`, then to
    `127.0.0.1:7420`. `retry_for` is how long a call keeps trying while the sidecar is unavailable.
    """

    def __init__(self, address: str | None = None, *, retry_for: Seconds | None = None) -> None:
        channel = Channel(address, retry_for)
        self._locks = Service("LockService", channel, BlockingWaiter())
        self._counters = Service("CounterService", channel, BlockingWaiter())
        self.counters = Counters(self._counters)

    @contextmanager
    def lock(self, lock: str, keys: Keys, **options: "Unpack[LockOptions]") -> Iterator[Hold]:
        """Holds the keys for the block. Leaving it after a loss raises `LockLostError`."""
        attached = complete(take(self._locks, lock, keys, options))
        with _block(holding(Hold(self._locks, attached))) as hold:
            yield hold

    @contextmanager
    def try_lock(
        self, lock: str, keys: Keys, **options: "Unpack[LockOptions]"
    ) -> Iterator[Hold | None]:
        """Like `lock`, but by default it tries once, and a busy or closed key gives None."""
        attached = complete(_locks.try_take(self._locks, lock, keys, options))
        if attached is None:
            yield None
            return
        with _block(holding(Hold(self._locks, attached))) as hold:
            yield hold

    def locked(
        self, lock: str, keys: Keys | Callable[..., Keys], **options: "Unpack[LockOptions]"
    ) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Decorates a function to run under `lock`, on the keys that its arguments give."""
        check_options(options)

        def decorate(function: Callable[P, T]) -> Callable[P, T]:
            if inspect.iscoroutinefunction(function):
                raise TypeError("an async function would run after its lock; use tallylock.aio")
            keys_of = keys_from_arguments(function, keys)

            @functools.wraps(function)
            def locked(*args: P.args, **kwargs: P.kwargs) -> T:
                with self.lock(lock, keys_of(*args, **kwargs), **options):
                    return function(*args, **kwargs)

            return locked

        return decorate

    def lead(
        self,
        lock: str,
        key: str,
        work: Callable[[Hold], object],
        *,
        name: str | None = None,
        on_error: Callable[[TallylockError], object] | None = None,
    ) -> None:
        """Stands for election, and runs `work` for each term as leader.

        `work` must return once `hold.lost` is set, and the campaign then goes on. It ends when
        `work` returns of its own accord, or raises.
        """

        async def serve(attached: Attached) -> bool:
            try:
                async with holding(Hold(self._locks, attached), lend_owner=False) as hold:
                    work(hold)
            except LockLostError as error:
                if error is not attached.loss:
                    raise
            return attached.loss is None

        complete(_locks.campaign(self._locks, lock, key, name, serve, on_error))

    def quota(
        self, counter: str, key: str, id: str, *, amount: int = 1, ttl: Seconds = 60
    ) -> AbstractContextManager[Reservation]:
        """Reserves room for the block, and confirms it unless the block raises."""
        return _block(reserving(self._counters, Add(counter, key, id, amount, ttl)))

    def inspect(self, lock: str, key: str) -> KeyState:
        return complete(_locks.inspect(self._locks, lock, key))

    def watch(self, lock: str, key: str) -> Generator[KeyState, None, None]:
        """The key's state: now, whenever its holders or value change, and after a reconnection."""
        with closing(_locks.Watch(self._locks, lock, key)) as watch:
            while True:
                yield complete(watch.next())

    def reopen(self, lock: str, key: str) -> bool:
        """Ends what is left of a key's minInterval or lockDelay. False if it was open."""
        return complete(_locks.reopen(self._locks, lock, key))

    def revoke(self, lock: str, key: str, fencing_token: int, *, reason: str = "") -> bool:
        """Ends one ownership by force. False if it had ended."""
        return complete(_locks.revoke(self._locks, lock, key, fencing_token, reason))

    def close(self) -> None:
        """Ends the connection, and with it this client's waits, watches and holds."""
        complete(self._locks.waiter.finish(self._locks.channel.close()))

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
