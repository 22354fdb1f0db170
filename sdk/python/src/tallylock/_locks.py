"""The lock calls that the blocking and the asyncio client share."""

import asyncio
import math
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing

from tallylock._attached import Attached
from tallylock._channel import Call, Channel
from tallylock._errors import LockBusyError, TallylockError, TooSoonError
from tallylock._hold import take
from tallylock._owner import fresh_owner
from tallylock._service import Service
from tallylock._values import Keys, KeyState, LockOptions
from tallylock._wire import read_state, text
from tallylock._worker import submit
from tallylock.v1 import lock_pb2 as pb

# What mends itself. Anything else, such as an undeclared Lock, ends a campaign.
_PASSING = {"lost", "too_soon", "unavailable", "deadline_exceeded", "resource_exhausted"}


async def try_take(
    service: Service, lock: str, keys: Keys, options: LockOptions
) -> Attached | None:
    options.setdefault("wait", 0)
    try:
        return await take(service, lock, keys, options)
    except (LockBusyError, TooSoonError):
        return None


async def campaign(
    service: Service,
    lock: str,
    key: str,
    name: str | None,
    serve: Callable[[Attached], Awaitable[bool]],
    on_error: Callable[[TallylockError], object] | None,
) -> None:
    """Stands for election until `serve` says that a term ended of its own accord."""
    name = socket.gethostname()[:64] if name is None else name
    while True:
        # An owner for each term: candidates that share a trace must not re-enter.
        options = LockOptions(owner=f"{name}/{fresh_owner()[-12:]}", wait=math.inf)
        try:
            attached = await take(service, lock, key, options)
        except TallylockError as error:
            if error.code not in _PASSING:
                raise
            if on_error:
                on_error(error)
            closed = error.retry_after if isinstance(error, TooSoonError) else 0
            await service.waiter.run(asyncio.sleep(min(max(closed, 1), 60)))
            continue
        if await serve(attached):
            return
        if on_error and attached.loss:
            on_error(attached.loss)


async def inspect(service: Service, lock: str, key: str) -> KeyState:
    request = pb.InspectRequest(lock=text("lock", lock), key=text("key", key))
    return read_state((await service.call("Inspect", request, pb.InspectResponse)).state)


async def reopen(service: Service, lock: str, key: str) -> bool:
    request = pb.ReopenRequest(lock=text("lock", lock), key=text("key", key))
    # Sent again, it could reopen the key after a later run has closed it.
    return (await service.call_once("Reopen", request, pb.ReopenResponse, "reopen")).reopened


async def revoke(service: Service, lock: str, key: str, fencing_token: int, reason: str) -> bool:
    request = pb.RevokeRequest(
        lock=text("lock", lock), key=text("key", key), fencing_token=fencing_token, reason=reason
    )
    # Sent again, it would report that nothing was there to revoke.
    return bool((await service.call_once("Revoke", request, pb.RevokeResponse)).revoked)


class Watch:
    """Follows one key on the worker. A slow reader gets the latest state."""

    def __init__(self, service: Service, lock: str, key: str) -> None:
        request = pb.WatchRequest(lock=text("lock", lock), key=text("key", key))
        self._waiter = service.waiter
        self._news: asyncio.Queue[KeyState | Exception] = asyncio.Queue()
        call = service.prepare("Watch", request, pb.WatchResponse)
        self._following = submit(self._follow(service.channel, call))

    async def next(self) -> KeyState:
        news = await self._waiter.run(self._news.get())
        if isinstance(news, Exception):
            raise news
        return news

    def close(self) -> None:
        self._following.cancel()

    async def _follow(self, channel: Channel, call: Call[pb.WatchResponse]) -> None:
        async def subscribe() -> AsyncGenerator[pb.WatchResponse, None]:
            replies = channel.stream(call)
            async for first in replies:
                self._tell(first)
                return replies
            raise TallylockError("unavailable", "the sidecar gave no answer")

        try:
            while True:
                async with aclosing(await channel.retry(subscribe)) as replies:
                    try:
                        async for reply in replies:
                            self._tell(reply)
                    except TallylockError as error:
                        if error.code != "unavailable":
                            raise
        except Exception as error:
            self._news.put_nowait(error)

    def _tell(self, reply: pb.WatchResponse) -> None:
        while not self._news.empty():
            self._news.get_nowait()
        self._news.put_nowait(read_state(reply.state))
