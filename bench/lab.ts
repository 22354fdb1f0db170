// One store behind the proxy, with the processes that a scenario starts around it.
import { DynamoDB } from '@aws-sdk/client-dynamodb';

import { tableShape } from '../store/tables.ts';
import { startEngine } from '../test/rig/engine.ts';
import { DYNAMODB_RULES, type StoreRequest } from '../test/rig/fault-proxy.ts';
import { manifest, startStackOn, type Stack } from '../test/rig/stack.ts';
import { startApp, type App } from './app/app.ts';
import {
  COUNTERS,
  LOCK,
  PATH_LOCK,
  PEER_TABLES,
  SMALL_LIMIT,
  LARGE_LIMIT,
  STORE,
} from './app/names.ts';
import { Accountant, type Bill } from './bill.ts';
import { startJavaPeer, type JavaPeer } from './peers/java-lock.ts';
import { OURS, startSidecar, type Sidecar, type Version } from './sidecar.ts';
import { usageOf, type Usage } from './usage.ts';

export const LATENCY_MS = 5;

const MANIFESTS = [
  manifest('Lock', LOCK),
  manifest('Lock', PATH_LOCK, { hierarchical: true }),
  manifest('Counter', COUNTERS.large, { limit: LARGE_LIMIT }),
  manifest('Counter', COUNTERS.small, { limit: SMALL_LIMIT }),
  manifest('Counter', COUNTERS.largeStrict, { limit: LARGE_LIMIT, enforcement: 'Strict' }),
  manifest('Counter', COUNTERS.smallStrict, { limit: SMALL_LIMIT, enforcement: 'Strict' }),
  manifest('Counter', COUNTERS.tally, { type: 'Tally' }),
];

export class Lab {
  readonly store: Usage;
  readonly #stack: Stack;
  readonly #accountant = new Accountant();
  readonly #started: { stop(): Promise<unknown> }[] = [];

  private constructor(stack: Stack, store: Usage) {
    this.store = store;
    this.#stack = stack;
  }

  /**
   * Runs `work` in a new lab, and stops all that it started. dynoxide reads a table's whole stream
   * for each write, which DynamoDB does not, so streams are on only where they are measured.
   */
  static async use<T>(work: (lab: Lab) => Promise<T>, { streams = false } = {}): Promise<T> {
    const proxy = { latencyMs: LATENCY_MS, rules: DYNAMODB_RULES };
    const engine = await startEngine();
    const stack = await startStackOn(engine, {
      name: STORE,
      manifests: MANIFESTS,
      proxy,
    });
    const lab = new Lab(stack, usageOf(engine.pid));
    try {
      await prepareTables(stack, streams);
      return await work(lab);
    } finally {
      await Promise.all(lab.#started.map((part) => part.stop()));
      await stack.close();
    }
  }

  /** The proxy's. */
  get endpoint(): string {
    return this.#stack.proxy.endpoint;
  }

  /** The store's own, with no delay, rules or counts. */
  get directEndpoint(): string {
    return this.#stack.aws.endpoint;
  }

  async startSidecar({
    endpoint = this.endpoint,
    version = OURS,
  }: { endpoint?: string; version?: Version } = {}): Promise<Sidecar> {
    return this.#own(
      await startSidecar(STORE, endpoint, `sidecar-${this.#started.length}`, version),
    );
  }

  async startSidecars(count: number, version?: Version): Promise<Sidecar[]> {
    const sidecars: Sidecar[] = [];
    while (sidecars.length < count) sidecars.push(await this.startSidecar({ version }));
    return sidecars;
  }

  startApp(): App {
    return this.#own(startApp());
  }

  async startJavaPeer(): Promise<JavaPeer> {
    return this.#own(await startJavaPeer(this.endpoint));
  }

  /** Runs `work`, and bills the requests that reached the proxy meanwhile. */
  async meter<T>(
    work: () => Promise<T>,
    counts: (request: StoreRequest) => boolean = () => true,
  ): Promise<[T, Bill]> {
    this.#accountant.bill(this.#takeRequests(), counts);
    const result = await work();
    return [result, this.#accountant.bill(this.#takeRequests(), counts)];
  }

  #takeRequests(): StoreRequest[] {
    const { proxy } = this.#stack;
    const requests = proxy.requests();
    proxy.resetCounts();
    return requests;
  }

  #own<Part extends { stop(): Promise<unknown> }>(part: Part): Part {
    this.#started.push(part);
    return part;
  }
}

/** The peers' tables have our key names, by which the proxy tells items apart, and no index. */
async function prepareTables({ aws, tables }: Stack, streams: boolean): Promise<void> {
  const client = new DynamoDB(aws);
  const plain = tableShape(STORE, 'locks');
  const { StreamSpecification } = tableShape(STORE, 'counters');
  await client.createTable({ ...plain, TableName: PEER_TABLES.plain });
  await client.createTable({ ...plain, TableName: PEER_TABLES.streamed, StreamSpecification });
  for (const TableName of streams ? [] : [tables.counters, PEER_TABLES.streamed]) {
    await client.updateTable({ TableName, StreamSpecification: { StreamEnabled: false } });
  }
  client.destroy();
}
