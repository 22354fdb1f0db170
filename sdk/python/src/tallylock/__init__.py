"""Distributed locks and limit-enforcing counters, through the Tallylock sidecar."""

from tallylock._blocking import Client, Counters, Hold
from tallylock._errors import (
    DeadlockError,
    LimitReachedError,
    LockBusyError,
    LockLostError,
    LockRefusedError,
    ReservationLapsedError,
    SidecarTooOldError,
    SidecarUnreachableError,
    TallylockError,
    TooSoonError,
)
from tallylock._owner import current_owner, owner_from, owner_headers, owner_scope
from tallylock._quota import Reservation
from tallylock._values import (
    Add,
    Admission,
    Admissions,
    CycleStep,
    Entry,
    Grant,
    Holder,
    KeyState,
    KeyUsage,
    LockOptions,
    UncleanEnd,
    Usage,
)

__all__ = [
    "Add",
    "Admission",
    "Admissions",
    "Client",
    "Counters",
    "CycleStep",
    "DeadlockError",
    "Entry",
    "Grant",
    "Hold",
    "Holder",
    "KeyState",
    "KeyUsage",
    "LimitReachedError",
    "LockBusyError",
    "LockLostError",
    "LockOptions",
    "LockRefusedError",
    "Reservation",
    "ReservationLapsedError",
    "SidecarTooOldError",
    "SidecarUnreachableError",
    "TallylockError",
    "TooSoonError",
    "UncleanEnd",
    "Usage",
    "current_owner",
    "owner_from",
    "owner_headers",
    "owner_scope",
]
