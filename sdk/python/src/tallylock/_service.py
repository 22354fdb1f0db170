from typing import TypeVar

from google.protobuf.message import Message

from tallylock._channel import Call, Channel
from tallylock._owner import current_traceparent
from tallylock._worker import Waiter

Reply = TypeVar("Reply", bound=Message)


class Service:
    """Carries calls from the app's thread or task to the worker, and waits for them."""

    def __init__(self, name: str, channel: Channel, waiter: Waiter) -> None:
        self.channel = channel
        self.waiter = waiter
        self._name = name

    def prepare(
        self, method: str, request: Message, reply: type[Reply], needs: str | None = None
    ) -> Call[Reply]:
        return Call(f"{self._name}/{method}", request, reply, needs, current_traceparent())

    async def call(
        self, method: str, request: Message, reply: type[Reply], needs: str | None = None
    ) -> Reply:
        return await self.waiter.run(self.channel.call(self.prepare(method, request, reply, needs)))

    async def call_once(
        self, method: str, request: Message, reply: type[Reply], needs: str | None = None
    ) -> Reply:
        call = self.prepare(method, request, reply, needs)
        return await self.waiter.run(self.channel.call_once(call))
