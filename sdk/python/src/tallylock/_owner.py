"""Who is asking: the owner that the context carries, or the active trace."""

import os
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote

from tallylock._attached import Attached
from tallylock._wire import invalid, text

Headers = Mapping[str, str] | Iterable[tuple[str, str]]

_TRACEPARENT = re.compile(
    r"(?:00(?!.{54})|(?!00|ff)[\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})[\da-f]{16}-[\da-f]{2}"
    r"(?:-[ -~]*)?",
    re.ASCII,
)
_TRACE_ID = re.compile(r"(?!0{32})[\da-f]{32}", re.ASCII)
_HOLD = re.compile(r"[\w.-]{1,4096}", re.ASCII)
_MAX_OWNER_BYTES = 128


class _Span(NamedTuple):
    trace_id: str
    traceparent: str
    recording: bool


@dataclass
class Scope:
    owner: str
    hold: Attached | None = None
    enclosing: str | None = None
    """The hold under which another service made the request that is being served."""
    served: bool = False
    """It serves a request, whose headers alone say which hold is around it."""
    traceparent: str | None = None
    trace_id: str | None = None
    """The trace that was active on entry. Under another one, the scope does not apply."""
    parent: "Scope | None" = None
    ended: bool = False
    pid: int = field(default_factory=os.getpid)

    def holds_around(self) -> list[Attached]:
        """The holds under which this owner is at work in this process, from the inside out."""
        holds = []
        scope: Scope | None = self
        while scope and scope.owner == self.owner and scope.pid == self.pid:
            if scope.served and not scope.ended:
                break
            if scope.hold and not (scope.ended or scope.hold.releasing):
                holds.append(scope.hold)
            scope = scope.parent
        return holds


_scope: ContextVar[Scope | None] = ContextVar("tallylock_scope", default=None)
# A worker that was forked inside a span keeps it for life, and serves unrelated work under it.
_trace_before_fork: str | None = None


def current_owner() -> str | None:
    """The owner that a call made here would use. Without one, each call gets its own."""
    scope = current_scope()
    return scope.owner if scope else None


def owner_scope(owner: str) -> AbstractContextManager[None]:
    """Makes `owner` the owner of the block, and of the tasks that it starts, until it ends."""
    if text("owner", owner) == "":
        raise invalid("owner", owner, "a string that is not empty")
    return enter(Scope(owner, enclosing=enclosing_for(owner)))


def enclosing_for(owner: str) -> str | None:
    scope = current_scope()
    return scope.enclosing if scope and scope.owner == owner else None


def owner_from(headers: Headers) -> AbstractContextManager[None]:
    """Like `owner_scope`, with the owner that a request's headers name, or else a fresh one."""
    return enter(scope_from(headers))


def scope_from(headers: Headers) -> Scope:
    pairs = list(headers.items() if hasattr(headers, "items") else headers)
    parents = [_TRACEPARENT.fullmatch(value) for value in _values(pairs, "traceparent")]
    trace_id = _only(match[1] if match else None for match in parents)
    named = _only(map(_decode, _values(pairs, "tallylock-owner")))
    hold = _only(_values(pairs, "tallylock-hold"))
    span = _active_span()
    return Scope(
        owner=named or trace_id or (span.trace_id if span else fresh_owner()),
        enclosing=hold if hold and _HOLD.fullmatch(hold) else None,
        served=True,
        traceparent=parents[0][0] if trace_id and parents[0] else None,
    )


def owner_headers() -> dict[str, str]:
    """The headers that make the next service the same owner. Empty when there is no owner."""
    scope = current_scope()
    if scope is None:
        return {}
    headers = {"tallylock-owner": quote(scope.owner, safe="")}
    if traceparent := current_traceparent():
        headers["traceparent"] = traceparent
    elif _TRACE_ID.fullmatch(scope.owner):
        headers["traceparent"] = f"00-{scope.owner}-{fresh_owner()[:16]}-00"
    # Servers refuse long headers, and the id of a large batch can be very long.
    around = scope.holds_around()
    own = [attached for attached in around if attached.loss] + around[:1]
    holds = (*(attached.granted.hold for attached in own), scope.enclosing)
    if hold := next((id for id in holds if id and _HOLD.fullmatch(id)), None):
        headers["tallylock-hold"] = hold
    return headers


def current_scope() -> Scope | None:
    span = _active_span()
    scope = _scope.get()
    traced = Scope(span.trace_id) if span else None
    if scope is None or (span and scope.trace_id not in (None, span.trace_id)):
        return traced
    # A task keeps the context in which it was made. Were it to keep the owner of finished work as
    # well, unrelated tasks would re-enter each other's locks.
    while scope.ended or scope.pid != os.getpid() or (scope.hold and scope.hold.releasing):
        # What is left over from one owner's work is not handed to another owner either.
        if scope.parent is None or scope.parent.owner != scope.owner:
            return traced if span and span.recording else None
        scope = scope.parent
    return scope


def current_traceparent() -> str | None:
    if span := _active_span():
        return span.traceparent
    scope = current_scope()
    return scope.traceparent if scope else None


def fresh_owner() -> str:
    """Shaped like a trace id, so that it can travel in a `traceparent`."""
    return uuid.uuid4().hex


@contextmanager
def enter(scope: Scope) -> Iterator[None]:
    span = _active_span()
    scope.trace_id = span.trace_id if span else None
    scope.parent = _scope.get()
    token = _scope.set(scope)
    try:
        yield
    finally:
        scope.ended = True
        # Frameworks may leave a block in another context than the one that entered it.
        with suppress(ValueError):
            _scope.reset(token)


def _active_span() -> _Span | None:
    # An app that has not imported OpenTelemetry has no span.
    trace = sys.modules.get("opentelemetry.trace")
    if trace is None or not hasattr(trace, "get_current_span"):
        return None
    span = trace.get_current_span()
    context = span.get_span_context()
    # Only a sampled span tells. `is_recording` cannot: it is also false for a live unsampled one.
    ended = getattr(span, "end_time", None) is not None
    trace_id = f"{context.trace_id:032x}"
    if not context.is_valid or ended or trace_id == _trace_before_fork:
        return None
    traceparent = f"00-{trace_id}-{context.span_id:016x}-{context.trace_flags:02x}"
    return _Span(trace_id, traceparent, span.is_recording())


def _values(pairs: list[tuple[str, str]], name: str) -> list[str]:
    joined = [value for key, value in pairs if key.lower() == name]
    return [part.strip() for value in joined for part in value.split(",")]


def _only(values: Iterable[str | None]) -> str | None:
    """A repeated header counts if all its values agree."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _decode(header: str) -> str | None:
    """A malformed header is ignored, as W3C asks of `traceparent`."""
    if not header.isascii() or re.search(r"%(?![\da-fA-F]{2})", header):
        return None
    try:
        owner = unquote(header, errors="strict")
    except UnicodeDecodeError:
        return None
    return owner if len(owner.encode()) <= _MAX_OWNER_BYTES else None


def _after_fork() -> None:
    global _trace_before_fork
    if span := _active_span():
        _trace_before_fork = span.trace_id


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
