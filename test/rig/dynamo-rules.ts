// What DynamoDB does and no emulator does: it bills writes, throttles a hot item, and refuses to
// write an item that is inside a running transaction.
import { itemBytes } from '../../dev/values.ts';
import { ServiceError, type WireItem } from '../../dev/wire.ts';
import type { StoreRequest, Touched } from './store-requests.ts';

export interface Rules {
  /** Of each item. DynamoDB's is 1,000; one second's worth may be spent at once. */
  readonly writeUnitsPerSecond?: number;
  readonly transactionConflicts?: boolean;
}

export const DYNAMODB_RULES: Rules = { writeUnitsPerSecond: 1000, transactionConflicts: true };

const UNIT_BYTES = 1024;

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
): ServiceError {
  const [type, Code, Message] = REFUSALS[kind];
  if (!isTransaction(request)) return new ServiceError(type, Message);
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
  #prunedAt = 0;

  constructor(rules: Rules) {
    this.rules = rules;
  }

  /** Returns DynamoDB's refusal of a write, or takes the write on until `finish`. */
  admit(request: StoreRequest): ServiceError | undefined {
    const { items } = request;
    const busy = items.filter(({ id }) => this.#inTransaction.has(id));
    if (busy.length > 0) return refusal('conflict', request, busy);
    const hot = this.#spend(request);
    if (hot.length > 0) return refusal('throttle', request, hot);
    if (this.rules.transactionConflicts && isTransaction(request)) {
      for (const { id } of items) this.#inTransaction.set(id, request);
    }
    return undefined;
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

  #unitsOf({ id, put }: Touched): number {
    return Math.max(this.#large.get(id) ?? 1, put ? unitsOf(put) : 1);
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
  return Math.max(1, Math.ceil(itemBytes(item) / UNIT_BYTES));
}

/** Skips the parsing when the reply cannot change what is known, as with most writes. */
function itemIn(reply: Buffer, { items }: StoreRequest, large: Map<string, number>) {
  if (reply.length <= UNIT_BYTES && !items.some(({ id }) => large.has(id))) return undefined;
  const { Attributes, Item } = JSON.parse(`${reply}`) as Record<string, WireItem | undefined>;
  return Attributes ?? Item;
}
