"""The second service: it joins the caller's lock, and calls the next one under it."""

import os
from collections.abc import Iterable
from socketserver import ThreadingMixIn
from typing import Any
from urllib.parse import quote
from urllib.request import Request, urlopen
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

import tallylock
from tallylock.middleware import WsgiOwnerMiddleware

client = tallylock.Client()


def app(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
    order_id = environ["PATH_INFO"][1:]
    with client.lock("orders", order_id) as hold:
        url = f"{os.environ['NEXT_URL']}/{quote(order_id)}"
        with urlopen(Request(url, method="POST", headers=tallylock.owner_headers())) as response:
            rest = response.read().decode()
    start_response("200 OK", [("content-type", "text/plain")])
    return [f"Python: depth {hold.grants[0].depth}, token {hold.fencing_token}\n{rest}".encode()]


class Server(ThreadingMixIn, WSGIServer):
    pass


class QuietHandler(WSGIRequestHandler):
    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        pass


server = make_server("127.0.0.1", 0, WsgiOwnerMiddleware(app), Server, QuietHandler)
print("listening on", server.server_port, flush=True)
server.serve_forever()
