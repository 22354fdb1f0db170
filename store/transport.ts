// How a request reaches DynamoDB: once, under a deadline, on a chosen set of sockets, with the
// reply's Date header passed to the store clock.
import type { DynamoDBClient, DynamoDBClientConfig } from '@aws-sdk/client-dynamodb';
import { NodeHttpHandler } from '@smithy/node-http-handler';
import type { StoreFault } from '../core/errors.ts';
import type { Clock } from '../core/runtime.ts';
import type { StoreClock } from '../core/store-clock.ts';
import { sharpened, storeError, type AwsError } from './faults.ts';
import { leanClient } from './lean-client.ts';

/** What is left out comes from the SDK's own variables and files. */
export type AwsSettings = Pick<DynamoDBClientConfig, 'endpoint' | 'region' | 'credentials'>;

export const DEADLINE_MS = 2_000;

/** Heartbeats have sockets of their own, so that they never queue behind other requests. */
export type SocketPool = 'ordinary' | 'heartbeat';

const MAX_SOCKETS: Record<SocketPool, number> = { ordinary: 128, heartbeat: 8 };

/** Shorter than the idle limits of DynamoDB and of NAT gateways, which drop sockets silently. */
const IDLE_SOCKET_MS = 30_000;

export interface RequestReport {
  readonly table: string;
  /** DynamoDB's name for the action, such as `UpdateItem`. */
  readonly operation: string;
  readonly latencyMs: number;
  readonly outcome: 'ok' | 'condition-failed' | StoreFault;
  /** As DynamoDB reports them. It reports none for a failed condition, which still costs. */
  readonly capacityUnits: number;
}

export interface TransportOptions {
  readonly clock: Clock;
  readonly storeClock: StoreClock;
  readonly aws?: AwsSettings;
  readonly deadlineMs?: number;
  readonly onRequest?: (report: RequestReport) => void;
}

type HttpRequest = Parameters<NodeHttpHandler['handle']>[0];

/** Where a command's input carries its attempt through the SDK's steps. */
const ATTEMPT = Symbol('attempt');

/** Doubles as the SDK's plain kind of abort signal, which costs far less than Node's. */
interface Attempt {
  readonly pool: SocketPool;
  sent: boolean;
  aborted: boolean;
  onabort: (() => void) | null;
}

interface Metered {
  readonly $metadata: unknown;
  readonly ConsumedCapacity?: { CapacityUnits?: number } | { CapacityUnits?: number }[];
}

/** One of the SDK's commands, known by its reply. */
export interface Command<Reply> {
  readonly input: object;
  resolveMiddleware(...settings: never[]): (args: never) => Promise<{ output: Reply }>;
}

export interface Request<Reply, Refused> {
  readonly table: string;
  readonly operation: string;
  readonly pool: SocketPool;
  /** May throw, over a value that DynamoDB cannot store. */
  command(): Command<Reply>;
  /** Turns the error of a failed condition into a result. */
  refused?(error: AwsError): Refused | undefined;
}

export class Transport {
  /** The value of `ReturnConsumedCapacity`. */
  readonly metering: 'TOTAL' | undefined;
  readonly #options: TransportOptions;
  readonly #client: DynamoDBClient;
  readonly #pools = { ordinary: sockets('ordinary'), heartbeat: sockets('heartbeat') };

  constructor(options: TransportOptions) {
    this.#options = options;
    this.metering = options.onRequest && 'TOTAL';
    // One client serves both pools, so they share credentials and the correction that the SDK
    // applies to signatures when the wall clock is off.
    this.#client = leanClient({
      ...options.aws,
      // Only credential providers get this far. They call STS, whose time is not the store's.
      requestHandler: {
        handle: (request: HttpRequest) =>
          this.#pools.heartbeat.handle(request, { abortSignal: AbortSignal.timeout(5_000) }),
      },
    });
    // The last step, which takes the handler's place because it knows the attempt.
    this.#client.middlewareStack.add(
      () =>
        ({ input, request }) =>
          this.#handle(request as HttpRequest, (input as { [ATTEMPT]: Attempt })[ATTEMPT]),
      { step: 'deserialize', priority: 'low' },
    );
  }

  async request<Reply extends Metered, Refused = never>(
    request: Request<Reply, Refused>,
  ): Promise<Reply | Refused> {
    const { clock, onRequest } = this.#options;
    const { table, operation, pool } = request;
    const attempt: Attempt = { pool, sent: false, aborted: false, onabort: null };
    const startedAt = clock.now();
    let outcome: RequestReport['outcome'] = 'ok';
    let capacityUnits = 0;
    try {
      const command = request.command();
      Object.assign(command.input, { [ATTEMPT]: attempt });
      const sent = this.#client.send(command as never) as Promise<unknown> as Promise<Reply>;
      const reply = await this.#byDeadline(sent, attempt);
      for (const used of [reply.ConsumedCapacity].flat()) capacityUnits += used?.CapacityUnits ?? 0;
      return reply;
    } catch (cause) {
      outcome = 'condition-failed';
      const refused = request.refused?.(cause as AwsError);
      if (refused) return refused;
      const error = storeError(
        operation,
        table,
        await sharpened(cause, attempt.sent),
        attempt.sent,
      );
      outcome = error.fault;
      throw error;
    } finally {
      onRequest?.({ table, operation, latencyMs: clock.now() - startedAt, outcome, capacityUnits });
    }
  }

  close(): void {
    this.#pools.ordinary.destroy();
    this.#pools.heartbeat.destroy();
  }

  // The SDK's own timeouts cover neither the wait for credentials nor the body of the reply.
  #byDeadline<Reply>(reply: Promise<Reply>, attempt: Attempt): Promise<Reply> {
    const { clock, deadlineMs = DEADLINE_MS } = this.#options;
    return new Promise((resolve, reject) => {
      const cancel = clock.after(deadlineMs, () => {
        const message = `no ${attempt.sent ? 'reply' : 'AWS credentials'} within ${deadlineMs} ms`;
        reject(Object.assign(new Error(message), { name: 'TimeoutError' }));
        // From here on the handler refuses to send it, so an unsent request stays unsent.
        attempt.aborted = true;
        attempt.onabort?.();
      });
      reply.then(resolve, reject).then(cancel);
    });
  }

  async #handle(request: HttpRequest, attempt: Attempt): ReturnType<NodeHttpHandler['handle']> {
    const { clock, storeClock } = this.#options;
    const sentAt = clock.now();
    attempt.sent = true;
    const reply = await this.#pools[attempt.pool].handle(request, { abortSignal: attempt });
    storeClock.observe(Date.parse(reply.response.headers.date ?? ''), sentAt, clock.now());
    return reply;
  }
}

function sockets(pool: SocketPool): NodeHttpHandler {
  const agent = { keepAlive: true, maxSockets: MAX_SOCKETS[pool], timeout: IDLE_SOCKET_MS };
  return new NodeHttpHandler({ httpAgent: agent, httpsAgent: agent });
}
