// dynalite's validation and expression evaluation, without its server and storage. Its actions
// take their storage as an argument, and finish synchronously when that does. These modules are
// not its public interface, so its version is pinned and the contract suite guards an upgrade.
import { createRequire } from 'node:module';

import { readItem } from './values.ts';
import type { Input, TableDescription, WireItem, WireValue } from './wire.ts';

const load = createRequire(import.meta.url);

export type Callback<T = unknown> = (error?: unknown, result?: T) => void;

export type Operand = readonly (string | number)[] | WireValue | Expression;

export interface Expression {
  readonly type: string;
  readonly args: readonly Operand[];
}

/** A validated request, with its expressions parsed. */
export interface Parsed extends Input {
  readonly TableName: string;
  readonly Key?: WireItem;
  readonly Item?: WireItem;
  readonly _condition?: { readonly expression: Expression };
}

export const evaluator = load('dynalite/db/index.js') as {
  createKey(item: WireItem, table: TableDescription): string;
  validateKey(key: WireItem, table: TableDescription): Error | undefined;
  validateItem(item: WireItem, table: TableDescription): Error | undefined;
  mapPath(path: readonly (string | number)[], item: WireItem): WireValue | null | undefined;
  matchesExprFilter(item: WireItem, expression: Expression): boolean;
};

const validations = load('dynalite/validations/index.js') as {
  checkTypes(input: Input, types: object): Record<string, unknown>;
  checkValidations(input: Input, types: object, custom: unknown, storage: object): void;
};

interface Action {
  readonly types: Readonly<Record<string, unknown>>;
  readonly custom: unknown;
  readonly run: (storage: object, request: Parsed, done: Callback<object>) => void;
}

function action(name: string): Action {
  return {
    ...(load(`dynalite/validations/${name}.js`) as Omit<Action, 'run'>),
    run: load(`dynalite/actions/${name}.js`) as Action['run'],
  };
}

const ACTIONS = {
  BatchGetItem: action('batchGetItem'),
  BatchWriteItem: action('batchWriteItem'),
  CreateTable: action('createTable'),
  DeleteItem: action('deleteItem'),
  GetItem: action('getItem'),
  PutItem: action('putItem'),
  Query: action('query'),
  Scan: action('scan'),
  UpdateItem: action('updateItem'),
};

export type ActionName = keyof typeof ACTIONS;

export const OPTIONS = { maxItemSize: 400 * 1024, createTableMs: 0 };

export function parse(name: ActionName, input: Input): Parsed {
  const { types, custom } = ACTIONS[name];
  const { Item, Key, ExpressionAttributeValues, ...rest } = input;
  const request = validations.checkTypes(rest, types);
  for (const [field, map] of Object.entries({ Item, Key, ExpressionAttributeValues })) {
    if (field in types && map !== undefined && map !== null) request[field] = readItem(map);
  }
  validations.checkValidations(request, types, custom, { options: OPTIONS });
  return request as Parsed;
}

export function runNow(name: ActionName, storage: object, request: Parsed): object {
  let outcome: { readonly error: unknown; readonly reply: object | undefined } | undefined;
  ACTIONS[name].run(storage, request, (error, reply) => (outcome = { error, reply }));
  if (outcome?.reply) return outcome.reply;
  throw outcome?.error ?? new Error(`dynalite did not finish ${name} synchronously`);
}

/** For Query and Scan, which read through a Node stream. */
export function runLater(name: ActionName, storage: object, request: Parsed): Promise<object> {
  return new Promise((resolve, reject) => {
    ACTIONS[name].run(storage, request, (error, reply) => (reply ? resolve(reply) : reject(error)));
  });
}
