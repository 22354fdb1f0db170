"""Between Python's values and the fields of proto messages."""

import math
from datetime import datetime, timedelta

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from tallylock._errors import TallylockError
from tallylock._values import Grant, Holder, KeyState, Seconds, UncleanEnd
from tallylock.v1 import lock_pb2 as pb

_LONGEST_DURATION = 315_576_000_000


def invalid(name: str, value: object, expected: str) -> TallylockError:
    return TallylockError("invalid_argument", f"{name} must be {expected}, not {value!r}")


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise invalid(name, value, "a string")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise invalid(name, value, "valid Unicode") from None
    return value


def seconds(name: str, value: Seconds) -> float:
    number = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not number >= 0:
        raise invalid(name, value, "a number of seconds or a timedelta, and not negative")
    return number


def duration(name: str, value: Seconds | None) -> Duration | None:
    if value is None:
        return None
    number = seconds(name, value)
    if number > _LONGEST_DURATION:
        raise invalid(name, value, "finite")
    whole, millis = divmod(math.ceil(round(number * 1000, 3)), 1000)
    return Duration(seconds=whole, nanos=millis * 1_000_000)


def timestamp(at: datetime | None) -> Timestamp | None:
    if at is None:
        return None
    if at.utcoffset() is None:
        raise invalid("at", at, "a datetime with a time zone")
    message = Timestamp()
    message.FromDatetime(at)
    return message


def read_seconds(message: Duration) -> float:
    return message.seconds + message.nanos / 1e9


def read_grant(grant: pb.Grant) -> Grant:
    end = grant.unclean
    unclean = UncleanEnd(read_reason(end.reason), end.owner, end.fencing_token)
    return Grant(
        key=grant.key,
        fencing_token=grant.fencing_token,
        depth=grant.depth,
        mode=_MODES.get(grant.mode, "exclusive"),
        version=grant.version,
        value=grant.value if grant.HasField("value") else None,
        unclean=unclean if grant.HasField("unclean") else None,
    )


def read_holder(holder: pb.Holder) -> Holder:
    return Holder(
        owner=holder.owner,
        fencing_token=holder.fencing_token,
        mode=_MODES.get(holder.mode, "exclusive"),
        depth=holder.depth,
        permits=holder.permits,
        pods=tuple(holder.pods),
        age=read_seconds(holder.age),
        expired=holder.expired,
    )


def read_state(state: pb.KeyState) -> KeyState:
    return KeyState(
        holders=tuple(map(read_holder, state.holders)),
        waiters=tuple(waiter.owner for waiter in state.waiters),
        version=state.version,
        value=state.value if state.HasField("value") else None,
        closed_for=read_seconds(state.closed_for),
    )


def read_reason(reason: pb.EndReason) -> str:
    return _REASONS.get(reason, "expired")


_MODES = {
    pb.LOCK_MODE_SHARED: "shared",
    pb.LOCK_MODE_INTENT_EXCLUSIVE: "intent-exclusive",
    pb.LOCK_MODE_INTENT_SHARED: "intent-shared",
}

_REASONS = {
    pb.END_REASON_RELEASED: "released",
    pb.END_REASON_MAX_HOLD: "max-hold",
    pb.END_REASON_REVOKED: "revoked",
    pb.END_REASON_SHUTDOWN: "shutdown",
}
