// What DynamoDB does and no emulator does: it bills requests, throttles those beyond its limits, and
// refuses to write an item that is inside a running transaction.
import type { ThrottleCause } from '../../core/errors.ts';
import { itemBytes } from '../../dev/values.ts';
import { ServiceError, type WireItem } from '../../dev/wire.ts';
import { Capacity, unitsFor, type Limits, type Use } from './capacity.ts';
import type { StoreRequest, Touched } from './store-requests.ts';

export interface Rules {
  /** Of each item. DynamoDB's is 1,000; one second's worth may be spent at once. */
  readonly writeUnitsPerSecond?: number;
  /** Of each table: partitions that keys share, and a limit on the whole. */
  readonly limits?: Limits;
  readonly transactionConflicts?: boolean;
}

export const DYNAMODB_RULES: Rules = { writeUnitsPerSecond: 1000, transactionConflicts: true };

const UNIT_BYTES = 1024;

const PAGES = /^(Query|Scan)$/;
const READS = /^(GetItem|BatchGetItem|Query|Scan)$/;

const isTransaction = ({ operation }: StoreRequest) => operation === 'TransactWriteItems';

const REFUSALS = {
  throttle: ['ProvisionedThroughputExceededException', 'ThrottlingError', 'Throughput exceeded'],
  conflict: ['TransactionConflictException', 'TransactionConflict', 'Transaction is ongoing'],
} as const;

/** A transaction is cancelled, with a reason for each item; anything else gets a plain error. */
export function refusal(
  kind: keyof typeof REFUSALS,
  request: StoreRequest,
  blamed: readonly Touched[] = request.items.slice(0, 1),
  cause: ThrottleCause = 'partition',
): ServiceError {
  const [type, Code, Message] = REFUSALS[kind];
  if (!isTransaction(request)) {
    const limit = cause === 'table' ? 'Provisioned' : 'KeyRange';
    const reason = `Table${request.write ? 'Write' : 'Read'}${limit}ThroughputExceeded`;
    const details = kind === 'throttle' ? { ThrottlingReasons: [{ reason }] } : {};
    return new ServiceError(type, Message, details);
  }
  return new ServiceError('TransactionCanceledException', `Transaction cancelled [${Code}]`, {
    CancellationReasons: request.items.map((item) =>
      blamed.includes(item) ? { Code, Message } : { Code: 'None' },
    ),
  });
}

export class Referee {
  rules: Rules;
  /** Units of the items last seen larger than one. A proxy sees only what passes through it. */
  readonly #large = new Map<string, number>();
  readonly #inTransaction = new Map<string, StoreRequest>();
  /** When each item will have paid for its writes so far. */
  readonly #paidUpAt = new Map<string, number>();
  readonly #capacities = new Map<string, Capacity>();
  #prunedAt = 0;

  constructor(rules: Rules) {
    this.rules = rules;
  }

  /** Returns DynamoDB's refusal of a write, or takes the write on until `finish`. */
  admit(request: StoreRequest): ServiceError | undefined {
    const { items } = request;
    const busy = items.filter(({ id }) => this.#inTransaction.has(id));
    const throttled = this.#spendShared('write', request, items);
    if (throttled) return throttled;
    if (busy.length > 0) return refusal('conflict', request, busy);
    const hot = this.#spend(request);
    if (hot.length > 0) return refusal('throttle', request, hot);
    if (this.rules.transactionConflicts && isTransaction(request)) {
      for (const { id } of items) this.#inTransaction.set(id, request);
    }
    return undefined;
  }

  /** Returns DynamoDB's refusal of a read, or the keys of a batch that it leaves unread. */
  admitRead(request: StoreRequest): ServiceError | Touched[] {
    if (!this.rules.limits || !READS.test(request.operation)) return [];
    const refusals = request.items.map((item) => this.#spendShared('read', request, [item]));
    const unread = request.items.filter((_, at) => refusals[at]);
    return unread.length === refusals.length ? refusals[0]! : unread;
  }

  /** A page is billed by its size, which only the reply tells. */
  finishRead({ operation, items: [item] }: StoreRequest, reply: Buffer): void {
    if (!item || !PAGES.test(operation)) return;
    const units = unitsFor('read', reply.length) - 1;
    this.#capacityOf(item.table)?.charge('read', { pk: item.pk, units });
  }

  /** Returns the write units that the request cost, which a failed condition does not lower. */
  finish(request: StoreRequest, reply: Buffer | undefined): number {
    const returned = reply && itemIn(reply, request, this.#large);
    let units = 0;
    for (const item of request.items) {
      if (this.#inTransaction.get(item.id) === request) this.#inTransaction.delete(item.id);
      const after = request.error ? returned : (item.put ?? returned);
      const afterUnits = after && unitsOf(after);
      units += Math.max(this.#unitsOf(item), afterUnits ?? 1);
      const deleted = request.operation === 'DeleteItem' && !request.error;
      if (deleted || afterUnits === 1) this.#large.delete(item.id);
      else if (afterUnits) this.#large.set(item.id, afterUnits);
    }
    return isTransaction(request) ? 2 * units : units;
  }

  /** A transaction that a conflict cancels is billed in full. */
  costOfRefusal(request: StoreRequest, { message }: ServiceError): number {
    if (!isTransaction(request) || !message.includes(REFUSALS.conflict[1])) return 0;
    return 2 * request.items.reduce((units, item) => units + this.#unitsOf(item), 0);
  }

  #unitsOf({ id, put }: Touched): number {
    return Math.max(this.#large.get(id) ?? 1, put ? unitsOf(put) : 1);
  }

  #capacityOf(table: string): Capacity | undefined {
    const { limits } = this.rules;
    if (limits && this.#capacities.get(table)?.limits !== limits) {
      this.#capacities.set(table, new Capacity(limits, () => performance.now()));
    }
    return limits && this.#capacities.get(table);
  }

  #spendShared(
    use: Use,
    request: StoreRequest,
    items: readonly Touched[],
  ): ServiceError | undefined {
    const charges = items.map((item) => {
      const units = unitsFor(use, this.#unitsOf(item) * UNIT_BYTES);
      return { ...item, units: isTransaction(request) ? 2 * units : units };
    });
    const throttle = this.#capacityOf(items[0]?.table ?? '')?.spend(use, charges);
    const blamed = items.filter((_, at) => throttle?.blamed.includes(charges[at]!));
    return throttle && refusal('throttle', request, blamed, throttle.cause);
  }

  /** Returns the items that cannot afford the write; when there are none, all of them pay. */
  #spend(request: StoreRequest): Touched[] {
    const rate = this.rules.writeUnitsPerSecond;
    if (rate === undefined) return [];
    const now = performance.now();
    if (now - this.#prunedAt > 1000) {
      for (const [id, at] of this.#paidUpAt) if (at < now) this.#paidUpAt.delete(id);
      this.#prunedAt = now;
    }
    const paidUpAt = ({ id }: Touched) => Math.max(now, this.#paidUpAt.get(id) ?? 0);
    const hot = request.items.filter((item) => paidUpAt(item) >= now + 1000);
    const unitMs = (isTransaction(request) ? 2000 : 1000) / rate;
    for (const item of hot.length > 0 ? [] : request.items) {
      this.#paidUpAt.set(item.id, paidUpAt(item) + this.#unitsOf(item) * unitMs);
    }
    return hot;
  }
}

function unitsOf(item: WireItem): number {
  return unitsFor('write', itemBytes(item));
}

/** Skips the parsing when the reply cannot change what is known, as with most writes. */
function itemIn(reply: Buffer, { items }: StoreRequest, large: Map<string, number>) {
  if (reply.length <= UNIT_BYTES && !items.some(({ id }) => large.has(id))) return undefined;
  const { Attributes, Item } = JSON.parse(`${reply}`) as Record<string, WireItem | undefined>;
  return Attributes ?? Item;
}
