// Stands in front of a store and does to requests what DynamoDB and networks do, and counts them.
import { once } from 'node:events';
import { Agent, createServer, request as send } from 'node:http';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

import { ServiceError, type WireItem } from '../../dev/wire.ts';
import { Referee, refusal, type Rules } from './dynamo-rules.ts';
import { Injection, type Aim, type Fault } from './faults.ts';
import { describeRequest, matches, type Filter, type StoreRequest } from './store-requests.ts';
import type { Touched } from './store-requests.ts';

export { DYNAMODB_RULES } from './dynamo-rules.ts';
export type { Fault, Filter, Injection, Rules, StoreRequest };

export interface ProxyOptions {
  /** Added to every request, on its way to the store. */
  readonly latencyMs?: number;
  readonly rules?: Rules;
  /** False keeps no requests, for a long run that counts none. */
  readonly history?: boolean;
}

export interface FaultProxy {
  readonly endpoint: string;
  readonly port: number;
  /** Of several faults that match a request, the oldest strikes. */
  inject(fault: Fault & Aim): Injection;
  clearFaults(): Promise<void>;
  setRules(rules: Rules): void;
  /** Refuses connections, as a store that is down, until the returned function is called. */
  refuseConnections(): Promise<() => Promise<void>>;
  /** The requests since `resetCounts`, in order of arrival. */
  requests(filter?: Filter): StoreRequest[];
  count(filter?: Filter): number;
  writeUnits(filter?: Filter): number;
  resetCounts(): void;
  close(): Promise<void>;
}

interface Reply {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;
  readonly body: Buffer;
}

export async function startFaultProxy(
  target: string,
  options: ProxyOptions = {},
): Promise<FaultProxy> {
  const { latencyMs = 0, history = true } = options;
  const { hostname, port: targetPort } = new URL(target);
  const agent = new Agent({ keepAlive: true });
  const referee = new Referee(options.rules ?? {});
  let injections: Injection[] = [];
  let requests: StoreRequest[] = [];

  /** Undefined when the store cannot be reached. */
  function forward({ method, url: path, headers }: IncomingMessage, body: Buffer) {
    return new Promise<Reply | undefined>((resolve) => {
      send({ agent, hostname, port: targetPort, method, path, headers }, (reply) => {
        const { statusCode: status = 500, headers } = reply;
        readBody(reply).then((body) => resolve(body && { status, headers, body }));
      })
        .on('error', () => resolve(undefined))
        .end(body);
    });
  }

  async function answer(
    request: StoreRequest,
    fault: Fault | undefined,
    go: () => ReturnType<typeof forward>,
  ) {
    const verdict =
      injectedError(request, fault) ??
      (request.write ? (referee.admit(request) ?? []) : referee.admitRead(request));
    const refused = verdict instanceof ServiceError;
    if (latencyMs > 0) await sleep(latencyMs);
    const reply = refused ? errorReply(verdict) : leavingUnread(await go(), verdict);
    if (reply && !refused) referee.finishRead(request, reply.body);
    request.answeredAt = performance.timeOrigin + performance.now();
    request.status = reply?.status;
    if (reply && reply.status >= 400)
      request.error = /"__type": ?"(?:[^"]*#)?(\w+)/.exec(`${reply.body}`)?.[1];
    if (request.write && !refused) request.writeUnits = referee.finish(request, reply?.body);
    else if (refused) request.writeUnits = referee.costOfRefusal(request, verdict);
    return reply;
  }

  async function exchange(
    request: StoreRequest,
    injection: Injection | undefined,
    go: () => ReturnType<typeof forward>,
    response: ServerResponse,
  ): Promise<void> {
    const fault = injection?.fault;
    if (fault?.kind === 'partition') await injection?.wait();
    if (fault?.kind === 'partition' || fault?.kind === 'lose-request')
      return void response.destroy();
    if (fault?.kind === 'late') response.destroy();
    if (fault?.kind === 'late' || fault?.kind === 'delay') await injection?.wait(fault.wait);
    const reply = await answer(request, fault, go);
    if (fault?.kind === 'delay-reply') await injection?.wait(fault.wait);
    if (!reply || fault?.kind === 'lose-reply') return void response.destroy();
    if (fault?.kind === 'date')
      reply.headers.date = new Date(Date.now() + fault.shiftMs).toUTCString();
    response.writeHead(reply.status, reply.headers).end(reply.body);
  }

  const server = createServer({ keepAliveTimeout: 0 }, async (incoming, response) => {
    const body = await readBody(incoming);
    if (!body) return;
    const request = describeRequest(incoming, body);
    if (history) requests.push(request);
    const injection = injections.find((candidate) => candidate.strikes(request));
    const done = exchange(request, injection, () => forward(incoming, body), response);
    injection?.track(done);
  });
  const listen = async (port: number) =>
    void (await once(server.listen(port, '127.0.0.1'), 'listening'));
  const stopListening = () => {
    const closed = new Promise((resolve) => server.close(resolve));
    server.closeAllConnections();
    return closed;
  };
  await listen(0);

  const { port } = server.address() as AddressInfo;
  const select = (filter: Filter = {}) => requests.filter((request) => matches(filter, request));
  const clearFaults = async () => void (await Promise.all(injections.map((each) => each.clear())));
  return {
    endpoint: `http://127.0.0.1:${port}`,
    port,
    inject(fault) {
      const injection = new Injection(fault);
      injections = [...injections.filter(({ spent }) => !spent), injection];
      return injection;
    },
    clearFaults,
    setRules: (rules) => void (referee.rules = rules),
    async refuseConnections() {
      await stopListening();
      return () => listen(port);
    },
    requests: select,
    count: (filter) => select(filter).length,
    writeUnits: (filter) => select(filter).reduce((sum, { writeUnits }) => sum + writeUnits, 0),
    resetCounts: () => void (requests = []),
    async close() {
      await stopListening();
      await clearFaults();
      agent.destroy();
    },
  };
}

function injectedError(request: StoreRequest, fault: Fault | undefined): ServiceError | undefined {
  if (fault?.kind === 'throttle' || fault?.kind === 'conflict') {
    return refusal(fault.kind, request, undefined, fault.cause);
  }
  if (fault?.kind !== 'error') return undefined;
  return new ServiceError(fault.type, fault.message ?? fault.type, {}, fault.status);
}

/** The reply to a batch read of one table, with these keys moved to its `UnprocessedKeys`. */
function leavingUnread(reply: Reply | undefined, unread: readonly Touched[]): Reply | undefined {
  const table = unread[0]?.table;
  if (table === undefined || reply?.status !== 200) return reply;
  const found = (JSON.parse(`${reply.body}`).Responses[table] as WireItem[]).filter(
    (item) => !unread.some(({ pk, sk }) => item.pk?.S === pk && item.sk?.S === sk),
  );
  const Keys = unread.map(({ pk, sk }) => ({ pk: { S: pk }, sk: { S: sk } }));
  const body = { Responses: { [table]: found }, UnprocessedKeys: { [table]: { Keys } } };
  const { 'content-type': type, date } = reply.headers;
  return {
    ...reply,
    headers: { 'content-type': type, date },
    body: Buffer.from(JSON.stringify(body)),
  };
}

function errorReply({ statusCode, body }: ServiceError): Reply {
  const headers = { 'content-type': 'application/x-amz-json-1.0', date: new Date().toUTCString() };
  return { status: statusCode, headers, body: Buffer.from(JSON.stringify(body)) };
}

/** Undefined when the sender went away first. */
function readBody(message: IncomingMessage): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = [];
    message.on('data', (chunk: Buffer) => chunks.push(chunk));
    message.on('end', () => resolve(Buffer.concat(chunks)));
    message.on('error', () => resolve(undefined));
  });
}
