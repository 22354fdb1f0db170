// The TypeScript client's driver. drivers.ts describes the exchange.
import { EventEmitter, on, once } from 'node:events';
import { createInterface } from 'node:readline';
import { Client, credentials, Metadata, status } from '@grpc/grpc-js';
import { context, trace } from '@opentelemetry/api';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import * as tallylock from '../../client/index.ts';
import { LOCKS } from '../../client/methods.ts';
import { toDuration } from '../../proto/duration.ts';

new NodeTracerProvider().register();

class Task {
  readonly mail = new EventEmitter();
  readonly #commands = on(this.mail, 'command');
  readonly #name: string;
  address: string;
  client: tallylock.Tallylock;

  constructor(name: string) {
    this.#name = name;
  }

  reply(fields: object = {}) {
    console.log(JSON.stringify({ task: this.#name, ...fields }));
  }

  /** Answers `entered`, and runs commands until `leave`. */
  async block(entered?: object, hold?: tallylock.Hold) {
    if (entered) this.reply(entered);
    for (;;) {
      const [command] = (await this.#commands.next()).value;
      if (command.op === 'leave' && command.fail) throw new Error('the work failed');
      if (command.op === 'leave') return;
      this.reply(await run(this, command, hold).catch(describe));
    }
  }
}

async function run(task: Task, command, hold: tallylock.Hold) {
  const { client } = task;
  const { lock, keys, counter, key, id, amount, ttlMs } = command;
  switch (command.op) {
    case 'connect':
      task.address = command.address;
      task.client = new tallylock.Tallylock({ address: task.address, retryMs: command.retryMs });
      return {};
    case 'lock': {
      const { waitMs, mode, permits, reentrant, owner } = command;
      const options = { waitMs, mode, permits, reentrant, owner };
      const work = (held: tallylock.Hold) => task.block(granted(held), held);
      if (!command.try) return client.withLock(lock, keys, work, options);
      const held = await client.tryLock(lock, keys, options);
      if (!held) return { refused: true };
      return held.run(work).finally(() => held[Symbol.asyncDispose]());
    }
    case 'own':
      return tallylock.withOwner(command.owner, () => task.block({}));
    case 'serve':
      return tallylock.withOwnerFrom(command.headers, () => task.block({}));
    case 'trace': {
      const span = { traceId: command.traceId, spanId: '1'.repeat(16), traceFlags: 0 };
      return context.with(trace.setSpanContext(context.active(), span), () => task.block({}));
    }
    case 'headers':
      return { headers: tallylock.ownerHeaders() };
    case 'setValue':
      return hold.setValue(command.value);
    case 'setClosedFor':
      return hold.setClosedFor(command.ms);
    case 'publish':
      return hold.publish(command.value);
    case 'guard':
      return { items: await hold.guard() };
    case 'awaitLoss':
      if (!hold.signal.aborted) await once(hold.signal, 'abort');
      return { reason: hold.loss.reason, at: Date.now() };
    case 'lead': {
      let terms = 0;
      return client.lead(lock, key, async (term) => {
        task.reply(granted(term.hold));
        if (++terms < command.terms) await once(term.signal, 'abort');
      });
    }
    case 'watch':
      for await (const { value = null } of client.locks.watch(lock, key)) {
        if (value === command.until) break;
        task.reply({ value });
      }
      return {};
    case 'reopen':
      return { reopened: await client.locks.reopen(lock, key) };
    case 'quota':
      return client.withQuota(counter, key, id, () => task.block({}), { amount, ttlMs });
    case 'add':
      return client.counters.add(counter, key, id, { amount, ttlMs });
    case 'confirm':
      return { confirmed: await client.counters.confirm(counter, key, id, { amount }) };
    case 'remove':
      return { removed: await client.counters.remove(counter, key, id) };
    case 'get':
      return client.counters.get(counter, key, { at: command.at && new Date(command.at) });
    case 'addAll': {
      const adds = keys.map((each: string) => ({ counter, key, id: each }));
      const { admitted, results } = await client.counters.addAll(adds);
      return { admitted, results: results.length };
    }
    case 'resize':
      return client.counters.resize(counter, key, id, amount);
    case 'setLimit':
      return client.counters.setLimit(counter, key, { plan: command.plan, limit: command.limit });
    case 'keys':
      return { keys: await Array.fromAsync(client.counters.listKeys(counter), (each) => each.key) };
    case 'entries':
      return { ids: await Array.fromAsync(client.counters.list(counter, key), (each) => each.id) };
    case 'increment':
      return client.counters.increment(counter, key, amount);
    case 'next':
      return { first: await client.counters.next(counter, key, amount) };
    case 'wire':
      return acquireOnTheWire(task.address, command);
    default:
      throw new Error(`unknown command ${command.op}`);
  }
}

function granted({ owner, keys, fencingToken, value = null, grants: [first] }: tallylock.Hold) {
  const { depth, mode, unclean } = first;
  return { owner, keys, token: fencingToken, value, depth, mode, unclean: Boolean(unclean) };
}

function describe(error) {
  if (!(error instanceof tallylock.TallylockError))
    return { error: 'other', message: error.message };
  const { code, message, reason, retryAfterMs, used, limit, address, holders, cycle } = error;
  const holder = holders?.[0]?.owner;
  const steps = cycle?.length;
  return { error: code, message, reason, retryAfterMs, used, limit, address, holder, steps };
}

/** One `Acquire` with the gRPC library alone. */
function acquireOnTheWire(address: string, command) {
  const { key, waitMs, deadlineMs, gzip, keepalive, headers, cancelMs } = command;
  const client = new Client(address, credentials.createInsecure(), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    'grpc.default_compression_algorithm': gzip ? 2 : 0,
    'grpc.keepalive_time_ms': keepalive ? 1000 : -1,
  });
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
  const { path, requestSerialize, responseDeserialize } = LOCKS.acquire;
  return new Promise((resolve) => {
    const call = client.makeUnaryRequest(
      path,
      requestSerialize,
      responseDeserialize,
      { lock: 'orders', keys: [key], wait: toDuration(waitMs) },
      metadata,
      { deadline: Date.now() + deadlineMs },
      (error, reply) => resolve(error ? { error: status[error.code] } : { owner: reply.owner }),
    );
    if (cancelMs) setTimeout(() => call.cancel(), cancelMs);
  });
}

const tasks = new Map<string, Task>();
for await (const line of createInterface(process.stdin)) {
  const command = JSON.parse(line);
  if (!tasks.has(command.task)) {
    tasks.set(command.task, new Task(command.task));
    void tasks.get(command.task).block();
  }
  tasks.get(command.task).mail.emit('command', command);
}
process.exit();
