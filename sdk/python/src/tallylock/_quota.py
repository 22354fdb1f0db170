import asyncio
import os
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from tallylock._counters import Counters, add_request, read_admission
from tallylock._errors import LimitReachedError, ReservationLapsedError, TallylockError
from tallylock._service import Service
from tallylock._values import Add, Admission
from tallylock._worker import Waiter, submit
from tallylock.v1 import counter_pb2 as pb


@dataclass
class Reservation:
    admission: Admission
    amount: int
    """What is confirmed when the block ends. Set it if the work used another amount."""


@asynccontextmanager
async def reserving(service: Service, add: Add) -> AsyncIterator[Reservation]:
    """Reserves, runs the block, and confirms or gives back."""
    pid = os.getpid()
    request = add_request(add)
    request.request_id = str(uuid.uuid4())
    # It lapses by itself if this fails, or if the sidecar is too old to tell one call's share from
    # another's.
    share = service.prepare("Remove", _share_of(request), pb.RemoveResponse, "shares")
    try:
        admission = read_admission(await service.call("Add", request, pb.AddResponse))
    except (asyncio.CancelledError, KeyboardInterrupt):
        submit(service.channel.call(share))
        raise
    if not admission:
        raise LimitReachedError(add.counter, add.key, admission)

    reservation = Reservation(admission, add.amount)
    try:
        yield reservation
    except BaseException:
        if os.getpid() == pid:
            with suppress(TallylockError):
                await service.waiter.finish(service.channel.call(share))
        raise
    if os.getpid() == pid:
        # What the work did must be counted, even if its task is cancelled now.
        counters = Counters(Service("CounterService", service.channel, Waiter()))
        await service.waiter.finish(_confirm(counters, add, reservation.amount))


def _share_of(add: pb.AddRequest) -> pb.RemoveRequest:
    return pb.RemoveRequest(
        counter=add.counter,
        key=add.key,
        id=add.id,
        reservation_only=True,
        request_id=add.request_id,
    )


async def _confirm(counters: Counters, add: Add, amount: int) -> None:
    entry = add.counter, add.key, add.id
    if await counters.confirm(*entry, amount=None if amount == add.amount else amount):
        return
    # The resource exists by now, so it is counted after all if there is still room.
    if amount > 0 and not await counters.add(*entry, amount=amount):
        raise ReservationLapsedError(*entry)
