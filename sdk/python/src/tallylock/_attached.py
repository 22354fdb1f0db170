"""An attached hold on the wire: its stream, its timer and its release. It lives on the worker."""

import asyncio
import math
import os
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import aclosing, suppress

from tallylock._channel import TIMEOUT, Call, Channel
from tallylock._errors import (
    DeadlockError,
    LockBusyError,
    LockLostError,
    TallylockError,
    TooSoonError,
)
from tallylock._values import CycleStep
from tallylock._wire import duration, read_holder, read_reason, read_seconds
from tallylock.v1 import lock_pb2 as pb

# The longest wait that a sidecar takes in one call.
_MAX_WAIT = 86_400.0
# How long a release that has nothing to store waits for a connection, and at least for a reply.
_LAST_WORD = 2.0
# A validity that is shorter than the way from the sidecar makes every grant late.
_MAX_LATE_GRANTS = 3
# A closed socket takes several turns of the event loop to reach its calls.
_READING_TURNS = 5
# The call was not refused for what it asked: it did not get through, and may yet apply.
_UNANSWERED = ("unavailable", "deadline_exceeded", "resource_exhausted", "canceled")
# After a pause of this process, news that has already arrived is read before the timer counts.
_NEWS_FIRST = 0.02


class Attached:
    def __init__(self, channel: Channel, request: pb.HoldRequest, traceparent: str | None) -> None:
        self.channel = channel
        self.request = request
        self.traceparent = traceparent
        self.granted = pb.HoldResponse()
        self.valid_until = 0.0
        self.loss: LockLostError | None = None
        self.on_loss: Callable[[], None] = lambda: None
        self.releasing = False
        self._reader: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._started = False
        self._ended: str | None = None
        _all.add(self)

    async def acquire(self, wait: float, outer: "Attached | None") -> None:
        """Asks until there is a hold on which work may start. A refusal is raised."""
        request = self.request
        waits_until = time.monotonic() + wait
        sends = late_grants = 0
        lasts_to_end = True

        async def attempt() -> pb.HoldResponse:
            nonlocal sends, lasts_to_end
            await self.channel.connect("reentrant=False" if request.HasField("reentrant") else None)
            left = max(0.0, waits_until - time.monotonic())
            lasts_to_end = left <= _MAX_WAIT
            sends += 1
            return await self._open(min(left, _MAX_WAIT))

        while True:
            # A repeated send keeps its id, and so finds a grant whose reply was lost.
            sends, request.request_id = 0, str(uuid.uuid4())
            reply = await self.channel.retry(attempt, waits_until=waits_until)
            if reply.status == pb.ACQUIRE_STATUS_GRANTED:
                if await self._start():
                    return
                loss = self._lost(self._ended or "expired")
                await self.abandon()
                late_grants += 1
                if late_grants == _MAX_LATE_GRANTS:
                    raise loss
                continue
            lost = reply.status == pb.ACQUIRE_STATUS_LOST
            if lost and request.within and outer and outer.releasing and not outer.loss:
                # The hold around this call did not wait for it, and was simply released.
                request.enclosing, request.within = request.within, ""
                continue
            # An earlier send may have made a hold that ended with its call. Nobody used that one.
            orphaned = lost and sends > 1
            waits_on = reply.status == pb.ACQUIRE_STATUS_BUSY and not lasts_to_end
            if not orphaned and not waits_on:
                raise self._refusal(reply)

    async def release(self, request: pb.ReleaseRequest) -> None:
        """Ends the hold. Afterwards `loss` tells whether it had lasted."""
        request.hold = self.granted.hold
        left = 0.0 if self.loss else self.valid_until - time.monotonic()
        for _ in range(_READING_TURNS):
            await asyncio.sleep(0)
        if self._ended:
            self.lose(self._ended)
        if self.loss:
            request.ClearField("value")
        plain = not request.HasField("value") and not request.HasField("closed_for")
        try:
            status = await (
                self._ask(request, left) if plain or self.loss else self._store(request)
            )
            if reason := await self._judge(status, in_time=plain and left > 0):
                self.lose(reason)
        finally:
            self._hang_up()

    async def abandon(self) -> None:
        """Gives back a grant on which no work has started, if there is one."""
        self._started = False
        if self.granted.hold:
            unused = pb.ReleaseRequest(
                hold=self.granted.hold, unused=True, closed_for=duration("closed_for", 0)
            )
            self.granted = pb.HoldResponse()
            await self._ask(unused, 0)
        self._hang_up()

    def lose(self, reason: str) -> LockLostError:
        if self.loss is None:
            self.loss = self._lost(reason)
            self.on_loss()
        return self.loss

    async def _open(self, wait: float) -> pb.HoldResponse:
        self._hang_up()
        self.valid_until, self._ended = 0.0, None
        self.request.wait.FromMilliseconds(math.ceil(wait * 1000))
        first: asyncio.Future[pb.HoldResponse] = asyncio.get_running_loop().create_future()
        self._reader = asyncio.create_task(self._read(first))
        try:
            return await asyncio.wait_for(first, wait + TIMEOUT)
        except asyncio.TimeoutError:
            raise self.channel.timed_out() from None

    async def _read(self, first: asyncio.Future[pb.HoldResponse]) -> None:
        call = Call("LockService/Hold", self.request, pb.HoldResponse, None, self.traceparent)
        sent_at = time.monotonic()
        failure: Exception = TallylockError("unavailable", "the sidecar gave no answer")
        try:
            async with aclosing(self.channel.stream(call)) as replies:
                async for reply in replies:
                    if reply.hold:
                        self.granted = reply
                    if not first.done():
                        first.set_result(reply)
                    if reply.ended:
                        self._end(read_reason(reply.ended))
                    else:
                        # A deadline that a delayed message cannot stretch.
                        lasts = read_seconds(reply.elapsed) + read_seconds(reply.valid_for)
                        self.valid_until = max(self.valid_until, sent_at + lasts)
        except Exception as error:
            failure = error
        if not first.done():
            first.set_exception(failure)
        # The sidecar frees the key as soon as it sees the stream go, so no validity remains.
        self._end("disconnected")

    def _end(self, reason: str) -> None:
        self._ended = self._ended or reason
        if self._started and not self.releasing:
            self.lose(self._ended)

    async def _start(self) -> bool:
        """A grant can arrive after its validity, and work must not start on it."""
        if self.valid_until <= time.monotonic():
            await asyncio.sleep(_NEWS_FIRST)
        self._started = not self._ended and self.valid_until > time.monotonic()
        if self._started:
            self._watch_time()
        return self._started

    def _watch_time(self) -> None:
        left = self.valid_until - time.monotonic()
        later = asyncio.get_running_loop().call_later
        self._timer = (
            later(left, self._watch_time) if left > 0 else later(_NEWS_FIRST, self._expire)
        )

    def _expire(self) -> None:
        if self.valid_until > time.monotonic():
            self._watch_time()
        elif not self.releasing:
            self.lose("expired")

    async def _judge(self, status: pb.ReleaseStatus | None, *, in_time: bool) -> str | None:
        """Why the hold did not last, if it did not."""
        revoked = self._ended == "revoked"
        if status == pb.RELEASE_STATUS_LOST:
            return "revoked" if revoked else "superseded"
        if status == pb.RELEASE_STATUS_RELEASED and self._ended in (None, "released"):
            return None
        # With nothing to store, what became of the stream after the work had ended does not matter.
        if self.loss or (in_time and not revoked):
            return None
        if status == pb.RELEASE_STATUS_RELEASED:
            # Version 0.1.0 takes a broken stream for a release, and says so whoever has come since.
            with suppress(TallylockError):
                if await self.channel.api_level() > 1:
                    return None
        return "expired" if status == pb.RELEASE_STATUS_EXPIRED else "superseded"

    async def _store(self, request: pb.ReleaseRequest) -> pb.ReleaseStatus:
        """The caller must learn whether its value was stored, so this tries as long as any call."""
        needs = "set_closed_for" if request.HasField("closed_for") else None
        try:
            return (await self.channel.call(self._release_call(request, needs))).status
        except TallylockError as error:
            if error.code not in _UNANSWERED:
                # What it gave was refused, but the hold still ends by its holder's own act.
                await self._ask(pb.ReleaseRequest(hold=request.hold), 0)
            raise

    async def _ask(self, request: pb.ReleaseRequest, left: float) -> pb.ReleaseStatus | None:
        """Gives None if the sidecar cannot be reached, or cannot reach the store."""
        call, timeout = self._release_call(request), max(left, _LAST_WORD)
        try:
            reply = await self.channel.retry(
                lambda: self.channel.attempt(call, timeout), waits_until=0, patience=_LAST_WORD
            )
        except TallylockError:
            return None
        return reply.status

    def _release_call(
        self, request: pb.ReleaseRequest, needs: str | None = None
    ) -> Call[pb.ReleaseResponse]:
        return Call("LockService/Release", request, pb.ReleaseResponse, needs, self.traceparent)

    def _hang_up(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._reader:
            self._reader.cancel()

    def _lost(self, reason: str) -> LockLostError:
        return LockLostError(self.request.lock, self.request.keys, reason)

    def _refusal(self, reply: pb.HoldResponse) -> TallylockError:
        lock, key = self.request.lock, reply.key
        match reply.status:
            case pb.ACQUIRE_STATUS_BUSY:
                return LockBusyError(lock, key, tuple(map(read_holder, reply.holders)))
            case pb.ACQUIRE_STATUS_TOO_SOON:
                return TooSoonError(lock, key, read_seconds(reply.retry_after))
            case pb.ACQUIRE_STATUS_DEADLOCK:
                cycle = tuple(CycleStep(s.owner, s.lock, s.key, s.blocked_by) for s in reply.cycle)
                return DeadlockError(lock, key, cycle)
            case pb.ACQUIRE_STATUS_LOST:
                return self._lost("outer")
        return TallylockError("internal", f"the sidecar answered with status {reply.status}")


_all: weakref.WeakSet[Attached] = weakref.WeakSet()


def _after_fork() -> None:
    for attached in _all:
        if not attached.releasing:
            attached.releasing = True
            attached.lose("forked")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
