import asyncio
import contextvars

import pytest
from opentelemetry.sdk.trace import TracerProvider

import tallylock
from tallylock.middleware import AsgiOwnerMiddleware, WsgiOwnerMiddleware


def test_wsgi_serves_a_streamed_body_as_the_owner_until_it_is_closed():
    contexts = []

    def app(environ, start_response):
        contexts.append(contextvars.copy_context())
        yield tallylock.current_owner().encode()

    body = WsgiOwnerMiddleware(app)({"HTTP_TALLYLOCK_OWNER": "job%201"}, None)
    assert tallylock.current_owner() is None
    assert list(body) == [b"job 1"]
    assert contexts[0].run(tallylock.current_owner) == "job 1"
    body.close()
    assert contexts[0].run(tallylock.current_owner) is None


def test_wsgi_ends_the_owner_when_the_app_raises():
    contexts = []

    def app(environ, start_response):
        contexts.append(contextvars.copy_context())
        raise LookupError

    with pytest.raises(LookupError):
        WsgiOwnerMiddleware(app)({"HTTP_TALLYLOCK_OWNER": "job"}, None)
    assert contexts[0].run(tallylock.current_owner) is None


@pytest.mark.parametrize(
    ("kind", "owners"), [("http", ["job", "job", None]), ("websocket", [None, None, None])]
)
def test_asgi_serves_a_request_as_the_owner_until_its_response_ends(kind, owners):
    seen = []

    async def app(scope, receive, send):
        seen.append(tallylock.current_owner())
        for more in (True, False):
            await send({"type": "http.response.body", "more_body": more})
            seen.append(tallylock.current_owner())

    scope = {"type": kind, "headers": [(b"tallylock-owner", b"job")]}
    asyncio.run(AsgiOwnerMiddleware(app)(scope, None, lambda _: asyncio.sleep(0)))
    assert seen == owners


def test_a_span_is_the_owner_until_it_ends():
    with TracerProvider().get_tracer("test").start_as_current_span("request") as span:
        left_over = contextvars.copy_context()
        assert left_over.run(tallylock.current_owner) == f"{span.context.trace_id:032x}"
    assert left_over.run(tallylock.current_owner) is None
