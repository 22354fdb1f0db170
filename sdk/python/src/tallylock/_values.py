"""What the calls take and give. Times are in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, TypedDict

Seconds = float | timedelta
Keys = str | Sequence[str]


class LockOptions(TypedDict, total=False):
    wait: Seconds
    """How long to wait in line: 30 by default, 0 for one try, `math.inf` for ever."""
    mode: Literal["exclusive", "shared"]
    permits: int
    group: str
    priority: int
    owner: str
    reentrant: bool
    """False makes the hold an ownership of its own, so parallel branches exclude each other."""


@dataclass(frozen=True)
class UncleanEnd:
    reason: str
    owner: str
    fencing_token: int


@dataclass(frozen=True)
class Grant:
    key: str
    fencing_token: int
    depth: int
    mode: str
    version: int
    value: str | None
    unclean: UncleanEnd | None
    """Set when the previous ownership did not end by a release."""


@dataclass(frozen=True)
class Holder:
    owner: str
    fencing_token: int
    mode: str
    depth: int
    permits: int
    pods: tuple[str, ...]
    age: float
    expired: bool


@dataclass(frozen=True)
class CycleStep:
    owner: str
    lock: str
    key: str
    blocked_by: str


@dataclass(frozen=True)
class KeyState:
    holders: tuple[Holder, ...]
    waiters: tuple[str, ...]
    """Their owners, in the order in which they will be served."""
    version: int
    value: str | None
    closed_for: float


@dataclass(frozen=True)
class Add:
    counter: str
    key: str
    id: str
    amount: int = 1
    ttl: Seconds | None = None


@dataclass(frozen=True)
class Admission:
    """The answer to an add. It is true when the add was admitted."""

    admitted: bool
    used: int
    limit: int | None
    created: bool | None
    """Whether this call made the entry. None from a sidecar too old to tell."""
    near_limit: bool
    over_limit: bool
    resets_in: float | None

    def __bool__(self) -> bool:
        return self.admitted


@dataclass(frozen=True)
class Admissions:
    """The answer to several adds. It is true when all were admitted, and otherwise none counts."""

    admitted: bool
    results: tuple[Admission, ...]

    def __bool__(self) -> bool:
        return self.admitted


@dataclass(frozen=True)
class Usage:
    used: int
    best_effort: int
    eventual: int
    limit: int | None
    plan: str | None
    plan_removed: bool
    resets_in: float | None


@dataclass(frozen=True)
class Entry:
    id: str
    amount: int
    lapses_in: float | None


@dataclass(frozen=True)
class KeyUsage:
    key: str
    used: int
    limit: int | None
    plan: str | None
    plan_removed: bool
