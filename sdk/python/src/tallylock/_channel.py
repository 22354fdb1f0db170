"""The connection to one sidecar: calls, streams and retries. Its coroutines run on the worker."""

import asyncio
import os
import random
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import grpclib.client
from google.protobuf.message import Message
from grpclib.const import Cardinality
from grpclib.exceptions import GRPCError, StreamTerminatedError
from h2.exceptions import H2Error

from tallylock._errors import SidecarTooOldError, SidecarUnreachableError, TallylockError
from tallylock._values import Seconds
from tallylock._wire import invalid, seconds
from tallylock.v1.sidecar_pb2 import DescribeRequest, DescribeResponse

T = TypeVar("T")
Reply = TypeVar("Reply", bound=Message)

TIMEOUT = 20.0
"""Longer than the sidecar keeps trying its store, so that its own error gets through."""

_RETRY = 15.0
# A sidecar that has never answered is more likely absent than restarting.
_FIRST_CONTACT = 1.5
# Kubernetes waits longer and longer before it restarts a container that keeps crashing.
_WAITER_RETRY = 60.0


class _StoreDownError(TallylockError):
    """The sidecar itself said `unavailable`, so it has already tried for as long as is useful."""


@dataclass(frozen=True)
class Call(Generic[Reply]):
    method: str
    request: Message
    reply: type[Reply]
    needs: str | None = None
    """The option that a sidecar of the first API level would ignore, if one was asked for."""
    traceparent: str | None = None


class _Connection(grpclib.client.Channel):
    def __del__(self) -> None:
        # A client may last as long as its process. grpclib would log that as an error at exit.
        self.close()


class Channel:
    def __init__(self, address: str | None, retry_for: Seconds | None) -> None:
        if address is None:
            address = os.environ.get("TALLYLOCK_ADDRESS") or "127.0.0.1:7420"
        self.address = address
        self._target = _parse(address)
        self._retry_for = None if retry_for is None else seconds("retry_for", retry_for)
        # By process: a fork leaves its parent's connection alone.
        self._connections: dict[int, grpclib.client.Channel] = {}
        self._answered = False
        self._closed = False

    async def call(self, call: Call[Reply]) -> Reply:
        """A call that is safe to repeat."""
        return await self.retry(lambda: self.attempt(call))

    async def call_once(self, call: Call[Reply]) -> Reply:
        """A call that must not be repeated: it waits for the sidecar, and is then sent once."""
        await self.retry(lambda: self.connect(call.needs))
        return await self.attempt(replace(call, needs=None))

    async def attempt(self, call: Call[Reply], timeout: float = TIMEOUT) -> Reply:
        async with aclosing(self._replies(call, Cardinality.UNARY_UNARY, timeout)) as replies:
            received = [reply async for reply in replies]
        if not received:
            raise TallylockError("unavailable", "the sidecar gave no answer")
        return received[0]

    def stream(self, call: Call[Reply]) -> AsyncGenerator[Reply, None]:
        return self._replies(call, Cardinality.UNARY_STREAM, None)

    async def retry(
        self,
        attempt: Callable[[], Awaitable[T]],
        *,
        waits_until: float | None = None,
        patience: float | None = None,
    ) -> T:
        """Repeats an attempt while the sidecar is unavailable.

        `waits_until` is the end of the caller's wait in line. Until then it can meet several
        outages, and has the same patience for each. Past it, a store that is down is final.
        """
        failing_since: float | None = None
        pause = 0.04
        while True:
            started = time.monotonic()
            try:
                return await attempt()
            except TallylockError as error:
                now = time.monotonic()
                waits = waits_until is not None and now < waits_until
                final = waits_until is not None and not waits and isinstance(error, _StoreDownError)
                if failing_since is None or (waits and now - started > _RETRY):
                    failing_since = now
                out_of_time = now - failing_since >= (patience or self._patience(waits))
                if error.code != "unavailable" or final or out_of_time:
                    raise
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(pause * 2, 0.5)

    async def connect(self, needs: str | None = None) -> None:
        with self._explained():
            await asyncio.wait_for(self._connection().__connect__(), TIMEOUT)
        await self.require(needs)

    async def require(self, option: str | None) -> None:
        """Refuses an option, by its name, that came after version 0.1.0 of the sidecar."""
        if option is not None and await self.api_level() < 2:
            raise SidecarTooOldError(self.address, option)

    async def api_level(self) -> int:
        """Asked each time, since the next connection may reach another version."""
        describe = Call("SidecarService/Describe", DescribeRequest(), DescribeResponse)
        try:
            return (await self.attempt(describe)).api_level
        except TallylockError as error:
            if error.code != "unimplemented":
                raise
            return 1

    async def close(self) -> None:
        self._closed = True
        if connection := self._connections.pop(os.getpid(), None):
            connection.close()

    def timed_out(self) -> TallylockError:
        message = f"the Tallylock sidecar at {self.address} did not answer in time"
        return TallylockError("deadline_exceeded", message)

    def _patience(self, waits: bool) -> float:
        if self._retry_for is not None:
            return self._retry_for
        if not self._answered:
            return _FIRST_CONTACT
        return _WAITER_RETRY if waits else _RETRY

    async def _replies(
        self, call: Call[Reply], cardinality: Cardinality, timeout: float | None
    ) -> AsyncGenerator[Reply, None]:
        await self.require(call.needs)
        with self._explained():
            async with self._connection().request(
                f"/tallylock.v1.{call.method}",
                cardinality,
                type(call.request),
                call.reply,
                timeout=timeout,
                metadata={"traceparent": call.traceparent} if call.traceparent else None,
            ) as stream:
                await stream.send_message(call.request, end=True)
                async for reply in stream:
                    self._answered = True
                    yield reply

    def _connection(self) -> grpclib.client.Channel:
        if self._closed:
            raise _closed()
        pid = os.getpid()
        if pid not in self._connections:
            host, port, path = self._target
            self._connections[pid] = _Connection(host, port, path=path)
        return self._connections[pid]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except GRPCError as error:
            self._answered = True
            raise _explain(error) from None
        except asyncio.TimeoutError:
            raise self.timed_out() from None
        # grpclib trips an assertion over a message that was cut short.
        except (OSError, StreamTerminatedError, H2Error, AssertionError) as error:
            raise (_closed() if self._closed else SidecarUnreachableError(self.address)) from error


def _explain(error: GRPCError) -> TallylockError:
    code = error.status.name.lower()
    message = error.message or code
    if code == "unavailable" and "shutting down" not in message:
        return _StoreDownError(code, message)
    return TallylockError("unavailable" if code == "cancelled" else code, message)


def _closed() -> TallylockError:
    return TallylockError("canceled", "the Tallylock client was closed")


def _parse(address: str) -> tuple[str | None, int | None, str | None]:
    if match := re.fullmatch(r"unix:(?://(?=/))?(.+)", address):
        return None, None, match[1]
    match = re.fullmatch(r"(?:([\w.-]+)|\[([\da-fA-F:.]+)\]):(\d{1,5})", address, re.ASCII)
    if not match or not 1 <= int(match[3]) <= 65_535:
        raise invalid("the sidecar's address", address, "HOST:PORT or unix:PATH")
    return match[1] or match[2], int(match[3]), None
