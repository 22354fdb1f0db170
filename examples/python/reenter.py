"""Takes a key as the owner that a W3C traceparent names, and releases it.

    pip install -r requirements.txt
    TRACEPARENT=00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01 \\
        python reenter.py orders order-1042

A service would pass on the traceparent header of the request that it is serving.
"""

import os
import sys
import uuid
from pathlib import Path

import grpc

# grpcio-tools compiles the proto on import, and looks for it on the module path.
sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
messages, services = grpc.protos_and_services("tallylock/v1/lock.proto")

BUSY_EXIT_CODE = 75


def main(lock: str, key: str) -> int:
    address = os.environ.get("TALLYLOCK_ADDRESS") or "127.0.0.1:7420"
    traceparent = os.environ.get("TRACEPARENT")
    metadata = [("traceparent", traceparent)] if traceparent else []

    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        locks = services.LockServiceStub(channel)
        request = messages.AcquireRequest(
            lock=lock, keys=[key], ttl={"seconds": 30}, request_id=str(uuid.uuid4())
        )
        reply = locks.Acquire(request, metadata=metadata, timeout=20)
        if reply.status != messages.ACQUIRE_STATUS_GRANTED:
            print(messages.AcquireStatus.Name(reply.status), *(h.owner for h in reply.holders))
            return BUSY_EXIT_CODE

        try:
            grant = reply.grants[0]
            print(f"granted: owner {reply.owner}, depth {grant.depth}, token {grant.fencing_token}")
        finally:
            released = locks.Release(messages.ReleaseRequest(hold=reply.hold), timeout=20)
        print(messages.ReleaseStatus.Name(released.status))
        # RELEASE_STATUS_LOST means that somebody may have come between: roll back.
        return 1 if released.status == messages.RELEASE_STATUS_LOST else 0


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: reenter.py LOCK KEY")
    try:
        sys.exit(main(*sys.argv[1:]))
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
