"""The calls of `CounterService`, one for one."""

from collections.abc import AsyncIterator, Iterable
from datetime import datetime

from tallylock._errors import LimitReachedError
from tallylock._service import Service
from tallylock._values import Add, Admission, Admissions, Entry, KeyUsage, Seconds, Usage
from tallylock._wire import duration, invalid, read_seconds, text, timestamp
from tallylock.v1 import counter_pb2 as pb


class Counters:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def add(
        self, counter: str, key: str, id: str, *, amount: int = 1, ttl: Seconds | None = None
    ) -> Admission:
        """Quota: counts one resource, if it fits. With `ttl`, it is a reservation."""
        request = add_request(Add(counter, key, id, amount, ttl))
        return read_admission(await self._service.call("Add", request, pb.AddResponse))

    async def add_all(self, adds: Iterable[Add]) -> Admissions:
        """Quota: makes up to 10 adds, all or none."""
        request = pb.AddAllRequest(adds=map(add_request, adds))
        reply = await self._service.call("AddAll", request, pb.AddAllResponse, "add_all")
        results = tuple(map(read_admission, reply.results))
        return Admissions(reply.status == pb.ADD_STATUS_ADMITTED, results)

    async def resize(self, counter: str, key: str, id: str, amount: int) -> Admission:
        """Quota: sets an entry's amount. Growth must fit."""
        counter, key, id = _entry(counter, key, id)
        request = pb.ResizeRequest(counter=counter, key=key, id=id, amount=amount)
        reply = await self._service.call("Resize", request, pb.ResizeResponse, "resize")
        return read_admission(reply)

    async def remove(
        self, counter: str, key: str, id: str, *, reservation_only: bool = False
    ) -> bool:
        """Quota: stops counting one resource. False when there was no such entry."""
        counter, key, id = _entry(counter, key, id)
        request = pb.RemoveRequest(
            counter=counter, key=key, id=id, reservation_only=reservation_only
        )
        return (await self._service.call("Remove", request, pb.RemoveResponse)).removed

    async def confirm(self, counter: str, key: str, id: str, *, amount: int | None = None) -> bool:
        """Quota: makes a reservation permanent. False when it has lapsed, and is not counted.

        A final `amount` that is larger and does not fit raises `LimitReachedError`.
        """
        counter, key, id = _entry(counter, key, id)
        request = pb.ConfirmRequest(counter=counter, key=key, id=id, amount=amount)
        needs = None if amount is None else "amount on confirm"
        reply = await self._service.call("Confirm", request, pb.ConfirmResponse, needs)
        if reply.status == pb.CONFIRM_STATUS_LIMIT_REACHED:
            raise LimitReachedError(counter, key, await self.get(counter, key))
        return reply.status == pb.CONFIRM_STATUS_CONFIRMED

    async def get(self, counter: str, key: str, *, at: datetime | None = None) -> Usage:
        """Reads a key of any type of counter. `at` is a time in another period."""
        request = pb.GetRequest(
            counter=text("counter", counter), key=text("key", key), at=timestamp(at)
        )
        return _usage(
            await self._service.call("Get", request, pb.GetResponse, "at" if at else None)
        )

    async def set_limit(
        self, counter: str, key: str, *, plan: str | None = None, limit: int | None = None
    ) -> Usage:
        """Quota: puts a key on a plan, gives it a number, or with neither clears both."""
        if plan == "":
            raise invalid("plan", plan, "a plan's name, or None")
        request = pb.SetLimitRequest(
            counter=text("counter", counter), key=text("key", key), plan=plan, limit=limit
        )
        reply = await self._service.call("SetLimit", request, pb.SetLimitResponse, "set_limit")
        return _usage(reply)

    async def entries(
        self, counter: str, key: str, *, at: datetime | None = None
    ) -> AsyncIterator[Entry]:
        """Quota: every entry of a key."""
        request = pb.CounterServiceListRequest(
            counter=text("counter", counter), key=text("key", key), at=timestamp(at)
        )
        while True:
            reply = pb.CounterServiceListResponse
            page = await self._service.call("List", request, reply, "at" if at else None)
            for entry in page.entries:
                lapses_in = read_seconds(entry.lapses_in) if entry.HasField("lapses_in") else None
                yield Entry(entry.id, entry.amount, lapses_in)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    async def keys(self, counter: str, *, at: datetime | None = None) -> AsyncIterator[KeyUsage]:
        """Quota: every key of a Counter."""
        request = pb.ListKeysRequest(counter=text("counter", counter), at=timestamp(at))
        while True:
            page = await self._service.call("ListKeys", request, pb.ListKeysResponse, "keys")
            for row in page.keys:
                limit = row.limit if row.HasField("limit") else None
                yield KeyUsage(row.key, row.used, limit, row.plan or None, row.plan_removed)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    async def increment(self, counter: str, key: str, amount: int = 1) -> None:
        """Tally: adds a signed amount. It is sent once, since a second send could count twice."""
        request = pb.IncrementRequest(
            counter=text("counter", counter), key=text("key", key), amount=amount
        )
        await self._service.call_once("Increment", request, pb.IncrementResponse)

    async def next(self, counter: str, key: str, count: int = 1) -> int:
        """Sequence: takes `count` numbers in a row, and returns the first. A retry leaves a gap."""
        request = pb.NextRequest(
            counter=text("counter", counter), key=text("key", key), count=count
        )
        return (await self._service.call("Next", request, pb.NextResponse)).first


def add_request(add: Add) -> pb.AddRequest:
    counter, key, id = _entry(add.counter, add.key, add.id)
    ttl = duration("ttl", add.ttl)
    return pb.AddRequest(counter=counter, key=key, id=id, amount=add.amount, ttl=ttl)


def read_admission(reply: pb.AddResponse | pb.ResizeResponse) -> Admission:
    return Admission(
        admitted=reply.status == pb.ADD_STATUS_ADMITTED,
        used=reply.used,
        limit=reply.limit if reply.HasField("limit") else None,
        created=reply.created if reply.HasField("created") else None,
        near_limit=reply.near_limit,
        over_limit=reply.over_limit,
        resets_in=read_seconds(reply.resets_in) if reply.HasField("resets_in") else None,
    )


def _usage(reply: pb.GetResponse | pb.SetLimitResponse) -> Usage:
    return Usage(
        used=reply.used,
        best_effort=reply.best_effort,
        eventual=reply.eventual,
        limit=reply.limit if reply.HasField("limit") else None,
        plan=reply.plan or None,
        plan_removed=reply.plan_removed,
        resets_in=read_seconds(reply.resets_in) if reply.HasField("resets_in") else None,
    )


def _entry(counter: str, key: str, id: str) -> tuple[str, str, str]:
    return text("counter", counter), text("key", key), text("id", id)
