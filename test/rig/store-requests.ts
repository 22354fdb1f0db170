// What the fault proxy knows of a request, and how tests pick requests out.
import type { IncomingMessage } from 'node:http';

import type { WireItem } from '../../dev/wire.ts';

export interface Touched {
  readonly table: string;
  /** Empty for a request that names no key, and for tables whose keys have other names. */
  readonly pk: string;
  readonly sk: string;
  /** Equal for the same item of the same table. */
  readonly id: string;
  /** The whole item, when the request carries it. */
  readonly put?: WireItem;
}

interface Action {
  readonly TableName?: string;
  readonly Key?: WireItem;
  readonly Item?: WireItem;
}

export interface RequestInput extends Action {
  readonly TransactItems?: readonly Record<string, Action>[];
  readonly RequestItems?: Record<
    string,
    { readonly Keys: WireItem[] } | readonly Record<string, Action>[]
  >;
  readonly [field: string]: unknown;
}

export interface StoreRequest {
  /** Such as `UpdateItem`; for a service with no `X-Amz-Target`, the method and path. */
  readonly operation: string;
  /** The access key that signed it. */
  readonly caller: string;
  readonly write: boolean;
  readonly items: readonly Touched[];
  /** The JSON of the request. */
  readonly input: RequestInput;
  /** In milliseconds since the epoch. */
  readonly arrivedAt: number;
  /** These are set once the store, or the proxy in its place, has answered. */
  answeredAt?: number;
  status?: number;
  /** Such as `ConditionalCheckFailedException`. */
  error?: string;
  writeUnits: number;
}

type Pattern = string | RegExp;

/** Every field that is given must match; `table`, `pk` and `sk` must match on one item. */
export interface RequestFields {
  readonly operation?: Pattern;
  readonly caller?: Pattern;
  readonly write?: boolean;
  readonly table?: Pattern;
  readonly pk?: Pattern;
  readonly sk?: Pattern;
  readonly not?: Filter;
}

export type Filter = RequestFields | ((request: StoreRequest) => boolean);

export function matches(filter: Filter, request: StoreRequest): boolean {
  if (typeof filter === 'function') return filter(request);
  const { operation, caller, write, table, pk, sk, not } = filter;
  return (
    fits(operation, request.operation) &&
    fits(caller, request.caller) &&
    (write === undefined || write === request.write) &&
    request.items.some((i) => fits(table, i.table) && fits(pk, i.pk) && fits(sk, i.sk)) &&
    !(not && matches(not, request))
  );
}

function fits(pattern: Pattern | undefined, text: string): boolean {
  if (pattern === undefined) return true;
  return typeof pattern === 'string' ? pattern === text : text.search(pattern) >= 0;
}

const WRITES = /^(PutItem|UpdateItem|DeleteItem|BatchWriteItem|TransactWriteItems)$/;

export function describeRequest(
  { headers, method, url }: IncomingMessage,
  body: Buffer,
): StoreRequest {
  const target = headers['x-amz-target'] as string | undefined;
  const operation = target?.slice(target.indexOf('.') + 1) ?? `${method} ${url}`;
  const input: RequestInput =
    headers['content-type']?.includes('json') && body.length > 0 ? JSON.parse(`${body}`) : {};
  return {
    operation,
    caller: /Credential=([^/]*)/.exec(headers.authorization ?? '')?.[1] ?? '',
    write: WRITES.test(operation),
    items: actionsOf(input).map(touchedBy),
    input,
    arrivedAt: performance.timeOrigin + performance.now(),
    writeUnits: 0,
  };
}

function actionsOf(input: RequestInput): Action[] {
  if (input.TransactItems?.length) return input.TransactItems.flatMap((a) => Object.values(a));
  if (!input.RequestItems) return [input];
  return Object.entries(input.RequestItems).flatMap(([TableName, batch]): Action[] =>
    'Keys' in batch
      ? batch.Keys.map((Key) => ({ TableName, Key }))
      : batch.flatMap((entry) => Object.values(entry)).map((action) => ({ TableName, ...action })),
  );
}

function touchedBy({ TableName: table = '', Key, Item }: Action): Touched {
  const keyed = Key ?? Item;
  const pk = keyed?.pk?.S ?? '';
  const sk = keyed?.sk?.S ?? '';
  // With other key names, a put's key cannot be told from its attributes.
  return { table, pk, sk, id: JSON.stringify(pk ? [table, pk, sk] : [table, keyed]), put: Item };
}
