"""A granted hold as its holder sees it, and the way to one, for threads and for asyncio alike."""

import os
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from google.protobuf.json_format import MessageToDict

from tallylock import _owner, _worker
from tallylock._attached import Attached
from tallylock._errors import LockLostError, TallylockError
from tallylock._service import Service
from tallylock._values import Grant, Keys, LockOptions, Seconds
from tallylock._wire import duration, invalid, read_grant, seconds, text
from tallylock.v1 import lock_pb2 as pb

_DEFAULT_WAIT = 30
_MODES = {"exclusive": pb.LOCK_MODE_EXCLUSIVE, "shared": pb.LOCK_MODE_SHARED}


class BaseHold:
    id: str
    """Names the hold to any sidecar of the store."""
    lock: str
    owner: str
    grants: tuple[Grant, ...]
    """One per key, in the order of the keys."""

    def __init__(self, service: Service, attached: Attached) -> None:
        self._service = service
        self._attached = attached
        self._release = pb.ReleaseRequest()
        self.id = attached.granted.hold
        self.lock = attached.request.lock
        self.owner = attached.granted.owner
        self.grants = tuple(map(read_grant, attached.granted.grants))

    @property
    def fencing_token(self) -> int:
        """The first key's token."""
        return self.grants[0].fencing_token

    @property
    def value(self) -> str | None:
        """The first key's value, as it was at the grant."""
        return self.grants[0].value

    @property
    def loss(self) -> LockLostError | None:
        return self._attached.loss

    @property
    def valid_for(self) -> float:
        """The seconds of validity that are left: 0 once the hold is lost or released."""
        attached = self._attached
        if attached.loss or attached.releasing:
            return 0
        return max(0, attached.valid_until - time.monotonic())

    def set_value(self, value: str) -> None:
        """The value that the release leaves on the keys, unless the block raises."""
        self._refuse_after_release("the value")
        self._release.value = text("value", value)

    def set_closed_for(self, closed_for: Seconds) -> None:
        """Keeps the keys closed this long after the release, in place of the Lock's minInterval."""
        self._refuse_after_release("closed_for")
        if (message := duration("closed_for", closed_for)) is not None:
            self._release.closed_for.CopyFrom(message)

    def _refuse_after_release(self, what: str) -> None:
        if self._attached.releasing:
            message = f"the hold is released, so {what} comes too late"
            raise TallylockError("failed_precondition", message)

    def _on_loss(self, tell: Callable[[], None]) -> None:
        self._attached.on_loss = tell
        if self._attached.loss:
            tell()

    async def _guard(self) -> list[dict[str, Any]]:
        reply = await self._service.call("Guard", pb.GuardRequest(hold=self.id), pb.GuardResponse)
        return [MessageToDict(item) for item in reply.transact_items]

    async def _publish(self, value: str) -> None:
        if self.loss:
            raise self.loss
        self._refuse_after_release("the value")
        request = pb.PublishRequest(hold=self.id, value=text("value", value))
        if not (await self._service.call("Publish", request, pb.PublishResponse, "publish")).held:
            raise self._attached.lose("superseded")


H = TypeVar("H", bound=BaseHold)


async def take(service: Service, lock: str, keys: Keys, options: LockOptions) -> Attached:
    wait = seconds("wait", options.get("wait", _DEFAULT_WAIT))
    scope = _owner.current_scope()
    request = _request(service.channel.address, lock, keys, options, scope)
    attached = Attached(service.channel, request, _owner.current_traceparent())
    try:
        await service.waiter.run(attached.acquire(wait, scope.hold if scope else None))
    except BaseException:
        # The grant may have come just as the caller was interrupted.
        _worker.submit(attached.abandon())
        raise
    return attached


@asynccontextmanager
async def holding(hold: H, *, lend_owner: bool = True) -> AsyncIterator[H]:
    """Releases the hold after the block, and raises `LockLostError` if it did not last."""
    pid = os.getpid()

    async def release() -> None:
        if os.getpid() == pid:
            hold._attached.releasing = True
            await hold._service.waiter.finish(hold._attached.release(hold._release))

    try:
        if lend_owner:
            with _owner.enter(_scope_of(hold)):
                yield hold
        else:
            yield hold
    except BaseException as error:
        hold._release.ClearField("value")
        with suppress(TallylockError):
            await release()
        # The loss matters more to the caller than whatever the work made of it.
        if hold.loss and error is not hold.loss and isinstance(error, Exception):
            raise hold.loss from error
        raise
    await release()
    if hold.loss:
        raise hold.loss


def _scope_of(hold: BaseHold) -> _owner.Scope:
    outer = _owner.current_scope()
    return _owner.Scope(
        hold.owner,
        hold._attached,
        enclosing=_owner.enclosing_for(hold.owner),
        traceparent=outer.traceparent if outer else None,
    )


def check_options(options: LockOptions) -> None:
    known = LockOptions.__annotations__
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"unknown option {unknown[0]!r} (known: {', '.join(known)})")


def _request(
    address: str, lock: str, keys: Keys, options: LockOptions, scope: _owner.Scope | None
) -> pb.HoldRequest:
    check_options(options)
    mode = options.get("mode", "exclusive")
    if mode not in _MODES:
        raise invalid("mode", mode, "exclusive or shared")
    many = isinstance(keys, Sequence) and not isinstance(keys, str | bytes)
    # Chosen here, so that a retry on a restarted sidecar asks as the same owner.
    owner = options.get("owner") or (scope.owner if scope else _owner.fresh_owner())
    request = pb.HoldRequest(
        lock=text("lock", lock),
        keys=[text("key", key) for key in (keys if many else [keys])],
        owner=text("owner", owner),
        mode=_MODES[mode],
        permits=options.get("permits"),
        group=options.get("group"),
        priority=options.get("priority"),
        explicit_release=True,
    )
    if not options.get("reentrant", True):
        request.reentrant = False
    if scope and scope.owner == owner:
        request.enclosing = scope.enclosing or ""
        around = scope.holds_around()
        for attached in around:
            if attached.loss:
                raise attached.loss
        if around:
            outer = around[0]
            # Another sidecar may serve another store, where `within` would be an error. And a scope
            # without a hold of its own may outlast the release of the one around it.
            if outer is scope.hold and outer.channel.address == address:
                request.within = outer.granted.hold
            elif not request.enclosing:
                request.enclosing = outer.granted.hold
    return request
