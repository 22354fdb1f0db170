"""The driver of both Python clients. test/sdk/drivers.ts describes the exchange."""

import asyncio
import contextlib
import dataclasses
import datetime
import inspect
import json
import os
import queue
import sys
import threading
import time

import grpc
from opentelemetry import trace

import tallylock
import tallylock.aio
from tallylock.v1 import lock_pb2

ASYNCIO = sys.argv[1] == "asyncio"
printing = threading.Lock()


async def done(result):
    return await result if inspect.isawaitable(result) else result


@contextlib.asynccontextmanager
async def entered(manager):
    if hasattr(manager, "__aenter__"):
        async with manager as value:
            yield value
    else:
        with manager as value:
            yield value


async def each(items):
    if ASYNCIO:
        async for item in items:
            yield item
    else:
        for item in items:
            yield item


def given(command, *names):
    """The command's fields as keyword arguments, with times in seconds."""
    return {
        name.removesuffix("Ms"): command[name] / 1000 if name.endswith("Ms") else command[name]
        for name in names
        if name in command
    }


class Task:
    def __init__(self, name):
        self.name = name
        self.mail = queue.Queue()
        threading.Thread(target=lambda: asyncio.run(self.block()), daemon=True).start()

    def reply(self, fields):
        with printing:
            print(json.dumps({"task": self.name, **fields}), flush=True)

    async def block(self, answer=None, hold=None):
        if answer is not None:
            self.reply(answer)
        while (command := await asyncio.to_thread(self.mail.get))["op"] != "leave":
            try:
                self.reply(await self.run(command, hold) or {})
            except Exception as error:
                self.reply(describe(error))
        if command.get("fail"):
            raise RuntimeError("the work failed")

    async def run(self, command, hold):
        lock, key = command.get("lock"), command.get("key")
        match command["op"]:
            case "connect":
                self.address = command["address"]
                make = tallylock.aio.Client if ASYNCIO else tallylock.Client
                self.client = make(self.address, retry_for=given(command, "retryMs").get("retry"))
            case "lock":
                take = self.client.try_lock if command.get("try") else self.client.lock
                options = given(command, "waitMs", "mode", "permits", "reentrant", "owner")
                async with entered(take(lock, command["keys"], **options)) as held:
                    return await self.block(granted(held), held) if held else {"refused": True}
            case "own":
                with tallylock.owner_scope(command["owner"]):
                    await self.block({})
            case "serve":
                with tallylock.owner_from(command["headers"]):
                    await self.block({})
            case "trace":
                span = trace.SpanContext(int(command["traceId"], 16), 1, is_remote=True)
                with trace.use_span(trace.NonRecordingSpan(span)):
                    await self.block({})
            case "headers":
                return {"headers": tallylock.owner_headers()}
            case "setValue":
                hold.set_value(command["value"])
            case "setClosedFor":
                hold.set_closed_for(command["ms"] / 1000)
            case "publish":
                await done(hold.publish(command["value"]))
            case "guard":
                return {"items": await done(hold.guard())}
            case "awaitLoss":
                await done(hold.lost.wait())
                return {"reason": hold.loss.reason, "at": time.time() * 1000}
            case "lead":
                terms = iter(range(command["terms"] - 1, -1, -1))

                def work(term):
                    self.reply(granted(term))
                    return term.lost.wait() if next(terms) else ASYNCIO and asyncio.sleep(0)

                await done(self.client.lead(lock, key, work))
            case "watch":
                async for state in each(self.client.watch(lock, key)):
                    if state.value == command["until"]:
                        break
                    self.reply({"value": state.value})
            case "reopen":
                return {"reopened": await done(self.client.reopen(lock, key))}
            case "wire":
                return acquire_on_the_wire(self.address, command)
            case _:
                return await self.count(command)

    async def count(self, command):
        counters = self.client.counters
        counter, key, id = command["counter"], command.get("key"), command.get("id")
        options = given(command, "amount", "ttlMs")
        at = datetime.datetime.fromisoformat(command["at"]) if "at" in command else None
        match command["op"]:
            case "quota":
                async with entered(self.client.quota(counter, key, id, **options)):
                    await self.block({})
            case "addAll":
                adds = [tallylock.Add(counter, key, each) for each in command["keys"]]
                outcome = await done(counters.add_all(adds))
                return {"admitted": bool(outcome), "results": len(outcome.results)}
            case "resize":
                return plain(await done(counters.resize(counter, key, id, command["amount"])))
            case "setLimit":
                limit = given(command, "plan", "limit")
                return plain(await done(counters.set_limit(counter, key, **limit)))
            case "keys":
                return {"keys": [usage.key async for usage in each(counters.keys(counter))]}
            case "add":
                return plain(await done(counters.add(counter, key, id, **options)))
            case "confirm":
                return {"confirmed": await done(counters.confirm(counter, key, id, **options))}
            case "remove":
                return {"removed": await done(counters.remove(counter, key, id))}
            case "get":
                return plain(await done(counters.get(counter, key, at=at)))
            case "entries":
                return {"ids": [entry.id async for entry in each(counters.entries(counter, key))]}
            case "increment":
                await done(counters.increment(counter, key, command["amount"]))
            case "next":
                return {"first": await done(counters.next(counter, key, command["amount"]))}
            case unknown:
                raise ValueError(f"unknown command {unknown}")


def plain(answer):
    fields = dataclasses.asdict(answer)
    resets = fields["resets_in"] and fields["resets_in"] * 1000
    return {**fields, "nearLimit": fields.get("near_limit"), "resetsInMs": resets}


def granted(hold):
    first = hold.grants[0]
    return {
        "owner": hold.owner,
        "keys": [grant.key for grant in hold.grants],
        "token": hold.fencing_token,
        "value": hold.value,
        "depth": first.depth,
        "mode": first.mode,
        "unclean": first.unclean is not None,
    }


def describe(error):
    fields = {"error": getattr(error, "code", "other"), "message": str(error)}
    match error:
        case tallylock.LockBusyError() if error.holders:
            fields["holder"] = error.holders[0].owner
        case tallylock.TooSoonError():
            fields["retryAfterMs"] = error.retry_after * 1000
        case tallylock.DeadlockError():
            fields["steps"] = len(error.cycle)
        case tallylock.LockLostError():
            fields["reason"] = error.reason
        case tallylock.LimitReachedError():
            fields.update(used=error.used, limit=error.limit)
        case tallylock.SidecarUnreachableError() | tallylock.SidecarTooOldError():
            fields["address"] = error.address
    return fields


def acquire_on_the_wire(address, command):
    """One `Acquire` with grpcio, which most Python programs use, and which can compress."""
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    if command.get("keepalive"):
        options += [("grpc.keepalive_time_ms", 1000), ("grpc.http2.max_pings_without_data", 0)]
    channels.append(grpc.insecure_channel(address, options))
    acquire = channels[-1].unary_unary(
        "/tallylock.v1.LockService/Acquire",
        lock_pb2.AcquireRequest.SerializeToString,
        lock_pb2.AcquireResponse.FromString,
    )
    request = lock_pb2.AcquireRequest(lock="orders", keys=[command["key"]])
    request.wait.FromMilliseconds(command["waitMs"])
    call = acquire.future(
        request,
        timeout=command["deadlineMs"] / 1000,
        metadata=tuple(command["headers"].items()),
        compression=grpc.Compression.Gzip if command.get("gzip") else None,
    )
    if "cancelMs" in command:
        time.sleep(command["cancelMs"] / 1000)
        call.cancel()
    if call.code() is not grpc.StatusCode.OK:
        return {"error": call.code().name}
    return {"owner": call.result().owner}


# Kept open, so that it is not their closing that ends a call.
channels = []
tasks = {}
for line in sys.stdin:
    command = json.loads(line)
    if command["task"] not in tasks:
        tasks[command["task"]] = Task(command["task"])
    tasks[command["task"]].mail.put(command)
os._exit(0)
