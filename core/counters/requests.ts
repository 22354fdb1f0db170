// Checks what the counter calls are asked.
import type { Catalog, CounterDefinition } from '../definitions/types.ts';
import { quote, TallylockError } from '../errors.ts';
import { joinKey } from '../format.ts';
import { checkDuration, checkRange, checkText, invalid, MAX_KEY_BYTES } from '../input.ts';
import type { AddRequest, CounterKey, EntryKey } from './api.ts';
import { MAX_ADDS_AT_ONCE, MAX_COUNT, MAX_ID_BYTES, MAX_REQUEST_ID_BYTES } from './limits.ts';
import { MIN_RESERVATION_MS } from './limits.ts';
import { maxReservationMs, type Target } from './periods/boundary.ts';

type CounterType = CounterDefinition['type'];

const CALLS: Record<CounterType, string> = {
  Quota: 'Add, AddAll, Resize, Remove, Confirm, SetLimit, List, ListKeys and Get',
  Tally: 'Increment and Get',
  Sequence: 'Next and Get',
};

export async function defineCounter(
  catalog: Catalog,
  counter: string,
  type?: CounterType,
): Promise<CounterDefinition> {
  checkText('counter', counter, MAX_KEY_BYTES);
  const definition = await catalog.counter(counter);
  if (type === undefined || definition.type === type) return definition;
  throw new TallylockError(
    'failed_precondition',
    `Counter ${quote(counter)} is a ${definition.type}, not a ${type}; ` +
      `its calls are ${CALLS[definition.type]}`,
  );
}

export async function defineKey(
  catalog: Catalog,
  { counter, key }: CounterKey,
  type?: CounterType,
): Promise<CounterDefinition> {
  checkText('counter', counter, MAX_KEY_BYTES);
  checkText('key', key, MAX_KEY_BYTES);
  return defineCounter(catalog, counter, type);
}

export async function defineEntry(
  catalog: Catalog,
  { counter, key, id }: EntryKey,
): Promise<Target> {
  const definition = await defineKey(catalog, { counter, key }, 'Quota');
  checkText('id', id, MAX_ID_BYTES);
  return { definition, counter, key, id };
}

export type CheckedAdd = Target & AddRequest & { readonly amount: bigint };

export async function defineAdd(catalog: Catalog, request: AddRequest): Promise<CheckedAdd> {
  const { amount = 1n, ttlMs, requestId } = request;
  checkRange('amount', amount, 1n, MAX_COUNT);
  checkRequestId(requestId, 'ttl', ttlMs !== undefined);
  const target = await defineEntry(catalog, request);
  if (ttlMs !== undefined) {
    checkDuration('ttl', ttlMs, MIN_RESERVATION_MS, maxReservationMs(target.definition));
  }
  return { ...target, amount, ttlMs, requestId };
}

export async function defineAdds(
  catalog: Catalog,
  requests: readonly AddRequest[],
): Promise<[CheckedAdd, ...CheckedAdd[]]> {
  if (requests.length < 1 || requests.length > MAX_ADDS_AT_ONCE) {
    throw invalid(`adds has ${requests.length} elements; give 1 to ${MAX_ADDS_AT_ONCE}`);
  }
  const names = requests.map(({ counter, key, id }) => joinKey(counter, key, id));
  const adds: CheckedAdd[] = [];
  for (const [at, request] of requests.entries()) {
    const add = await defineAdd(catalog, request).catch((error: unknown) => {
      if (!(error instanceof TallylockError) || error.code !== 'invalid_argument') throw error;
      throw invalid(`adds[${at}]: ${error.message}`);
    });
    const first = names.indexOf(names[at] as string);
    if (first < at) throw invalid(`adds[${first}] and adds[${at}] name the same entry; keep one`);
    adds.push(add);
  }
  return adds as [CheckedAdd, ...CheckedAdd[]];
}

export function checkRequestId(requestId: string | undefined, needs: string, given: boolean): void {
  if (!requestId) return;
  checkText('request_id', requestId, MAX_REQUEST_ID_BYTES);
  if (!given) throw invalid(`request_id names a share in a reservation, so it needs ${needs}`);
}
