import json
from collections.abc import Sequence
from typing import Any

from tallylock._values import Admission, CycleStep, Holder, Usage

_LOSSES = {
    "expired": "it was not renewed in time",
    "max-hold": "it reached the Lock's maxHold",
    "revoked": "it was revoked",
    "released": "it was released from elsewhere",
    "shutdown": "the sidecar shut down",
    "disconnected": "the connection to the sidecar ended",
    "superseded": "it expired or was revoked, and another owner may have come between",
    "outer": "the hold that it runs within, here or in a calling service, has ended",
    "forked": "it stays with the process that took it, and this is a fork",
}


def _quote(text: str) -> str:
    """Messages end up in logs and terminals, which must not act on users' text."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


class TallylockError(Exception):
    """The base of the client's errors. `code` is an outcome of ours, or a gRPC status."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        # Process pools pickle errors, and the default would call __init__ with the message alone.
        return Exception.__new__, (type(self), *self.args), self.__dict__


class SidecarUnreachableError(TallylockError):
    def __init__(self, address: str) -> None:
        super().__init__(
            "unavailable",
            f'no Tallylock sidecar answers at {address}. Start one with "tallylock dev", or in '
            'Kubernetes label the pod tallylock.dev/inject: "true". If it runs elsewhere, set '
            "TALLYLOCK_ADDRESS to its gRPC address",
        )
        self.address = address


class SidecarTooOldError(TallylockError):
    def __init__(self, address: str, option: str) -> None:
        super().__init__(
            "unimplemented",
            f"the Tallylock sidecar at {address} is too old for {option}. Upgrade it; in "
            "Kubernetes, upgrade the operator and then restart the pod",
        )
        self.address = address
        self.option = option


class LockRefusedError(TallylockError):
    """The key was not granted, and nothing is held."""

    def __init__(self, code: str, lock: str, key: str, why: str) -> None:
        super().__init__(code, f"key {_quote(key)} of Lock {_quote(lock)} {why}")
        self.lock = lock
        self.key = key


class LockBusyError(LockRefusedError):
    def __init__(self, lock: str, key: str, holders: Sequence[Holder]) -> None:
        why = "others wait ahead"
        if holders:
            more = f", and by {len(holders) - 1} more" if len(holders) > 1 else ""
            why = f"held for {holders[0].age:.1f}s by {_quote(holders[0].owner)}{more}"
        super().__init__("busy", lock, key, f"is busy: {why}")
        self.holders = holders


class TooSoonError(LockRefusedError):
    def __init__(self, lock: str, key: str, retry_after: float) -> None:
        super().__init__("too_soon", lock, key, f"stays closed for another {retry_after:.1f}s")
        self.retry_after = retry_after


class DeadlockError(LockRefusedError):
    def __init__(self, lock: str, key: str, cycle: Sequence[CycleStep]) -> None:
        steps = "; ".join(
            f"{_quote(s.owner)} waits for {_quote(s.blocked_by)} on {s.lock} {_quote(s.key)}"
            for s in cycle
        )
        why = f"can never be granted ({steps}); release what you hold and start again"
        super().__init__("deadlock", lock, key, why)
        self.cycle = cycle


class LockLostError(TallylockError):
    def __init__(self, lock: str, keys: Sequence[str], reason: str) -> None:
        shown = f"key {_quote(keys[0])}" if len(keys) == 1 else f"{len(keys)} keys"
        super().__init__(
            "lost", f"lost the hold on {shown} of Lock {_quote(lock)}: {_LOSSES[reason]}"
        )
        self.lock = lock
        self.keys = tuple(keys)
        self.reason = reason


class LimitReachedError(TallylockError):
    def __init__(self, counter: str, key: str, usage: Admission | Usage) -> None:
        super().__init__(
            "limit_reached",
            f"key {_quote(key)} of Counter {_quote(counter)} has no room: "
            f"{usage.used} of {usage.limit} used",
        )
        self.counter = counter
        self.key = key
        self.used = usage.used
        self.limit = usage.limit
        self.resets_in = usage.resets_in


class ReservationLapsedError(TallylockError):
    """The work was done, but it outlasted its reservation and the room has gone to others."""

    def __init__(self, counter: str, key: str, id: str) -> None:
        super().__init__(
            "lapsed",
            f"the reservation for {_quote(id)} lapsed, and key {_quote(key)} of Counter "
            f"{_quote(counter)} has no room left; undo the work, and give it a longer ttl",
        )
