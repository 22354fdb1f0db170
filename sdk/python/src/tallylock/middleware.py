"""Serves each request as the owner that its headers name, or as a fresh one, until it ends."""

import contextvars
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping
from contextlib import ExitStack
from typing import Any

from tallylock._owner import enter, owner_from, scope_from

_Asgi = Callable[[MutableMapping[str, Any], Any, Any], Awaitable[None]]
_Wsgi = Callable[[dict[str, Any], Any], Iterable[bytes]]

_HEADERS = ("traceparent", "tallylock-owner", "tallylock-hold")


class AsgiOwnerMiddleware:
    def __init__(self, app: _Asgi) -> None:
        self.app = app

    async def __call__(self, scope: MutableMapping[str, Any], receive: Any, send: Any) -> None:
        # A WebSocket or a lifespan carries many unrelated pieces of work.
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        headers = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in scope["headers"]]
        request = scope_from(headers)

        async def send_and_end(message: MutableMapping[str, Any]) -> None:
            # Background tasks run on after the response, when the caller no longer waits for them.
            if message["type"] == "http.response.body" and not message.get("more_body"):
                request.ended = True
            await send(message)

        with enter(request):
            return await self.app(scope, receive, send_and_end)


class WsgiOwnerMiddleware:
    def __init__(self, app: _Wsgi) -> None:
        self.app = app

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        found = {name: environ.get(f"HTTP_{name.upper().replace('-', '_')}") for name in _HEADERS}
        # A context of its own: the server's thread goes on to other requests.
        context = contextvars.copy_context()
        ending = ExitStack()
        context.run(ending.enter_context, owner_from({k: v for k, v in found.items() if v}))
        try:
            return _Body(context.run(self.app, environ, start_response), context, ending)
        except BaseException:
            context.run(ending.close)
            raise


class _Body:
    """A streamed response runs the app's code after the app has returned."""

    def __init__(
        self, body: Iterable[bytes], context: contextvars.Context, ending: ExitStack
    ) -> None:
        self._body = body
        self._context = context
        self._ending = ending
        if hasattr(body, "close"):
            ending.callback(body.close)

    def __iter__(self) -> Iterator[bytes]:
        chunks = self._context.run(iter, self._body)
        while (chunk := self._context.run(next, chunks, None)) is not None:
            yield chunk

    def close(self) -> None:
        self._context.run(self._ending.close)
