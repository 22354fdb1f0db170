// Accounts in a table of the application's own. A transfer writes balances that it read earlier,
// with no condition of its own, so only the lock and its guard keep money from being lost.
import { DynamoDB, type TransactWriteItem } from '@aws-sdk/client-dynamodb';

import type { Item, Table } from '../../core/table.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { ensureTables } from '../../store/ensure-tables.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from '../rig/aws.ts';
import type { Scene } from './scene.ts';

/** Money never leaves its branch. */
export const BRANCHES = ['a', 'b', 'c'].map((branch) => [1, 2, 3, 4].map((n) => `${branch}${n}`));

export const ACCOUNTS = BRANCHES.flat();

const OPENING_BALANCE = 1000;

export const BRANCH_TOTAL = (ACCOUNTS.length * OPENING_BALANCE) / BRANCHES.length;

export interface Transfer {
  readonly id: string;
  readonly from: string;
  readonly to: string;
  readonly amount: number;
}

export type Outcome = 'committed' | 'stopped by their guard' | 'of unknown fate';

const accountKey = (name: string) => ({ pk: 'accounts', sk: name });

export class Bank {
  readonly #scene: Scene;
  /** Its locks table is just a table with the usual keys. */
  readonly #direct: Store;
  /** Through the proxy, so that a guarded write can land long after its hold has ended. */
  readonly #client: DynamoDB;
  readonly #outcomes = new Map<string, Outcome>();

  constructor(scene: Scene) {
    const { aws, proxy } = scene.stack;
    this.#scene = scene;
    this.#direct = connectStore({
      name: 'bank',
      runtime: nodeRuntime(SILENT),
      aws,
      deadlineMs: 10_000,
    });
    this.#client = new DynamoDB({
      ...awsSettings(proxy.endpoint, 'bank'),
      maxAttempts: 1,
      requestHandler: { requestTimeout: 2000, throwOnRequestTimeout: true },
    });
  }

  get #table(): Table {
    return this.#direct.locks;
  }

  async open(): Promise<void> {
    await ensureTables({ name: 'bank', aws: this.#scene.stack.aws });
    const item = { balance: OPENING_BALANCE };
    await this.#table.transact(
      ACCOUNTS.map((name) => ({ op: 'put', key: accountKey(name), item })),
    );
  }

  /** One at a time, so that only a lock can make them a snapshot. Undefined when the store is down. */
  async balances(names: readonly string[]): Promise<number[] | undefined> {
    const balances = [];
    for (const name of names) {
      const item = await this.#table.get(accountKey(name)).catch(() => undefined);
      if (!item) return undefined;
      balances.push(item.balance as number);
    }
    return balances;
  }

  async transfer(
    transfer: Transfer,
    [from = 0, to = 0]: number[],
    guard: TransactWriteItem[],
  ): Promise<void> {
    const { id, amount } = transfer;
    const put = (pk: string, sk: string, fields: object) => ({
      Put: { TableName: this.#table.name, Item: { pk: { S: pk }, sk: { S: sk }, ...fields } },
    });
    const outcome = await this.#commit([
      ...guard,
      put('accounts', transfer.from, { balance: { N: `${from - amount}` } }),
      put('accounts', transfer.to, { balance: { N: `${to + amount}` } }),
      put('ledger', id, { transfer: { S: JSON.stringify(transfer) } }),
    ]);
    this.#outcomes.set(id, outcome);
    this.#scene.count(`transfers ${outcome}`);
  }

  #commit(TransactItems: TransactWriteItem[]): Promise<Outcome> {
    return this.#client.transactWriteItems({ TransactItems }).then(
      () => 'committed',
      ({ CancellationReasons: reasons = [] }) =>
        reasons.some(({ Code }: { Code: string }) => Code === 'ConditionalCheckFailed')
          ? 'stopped by their guard'
          : 'of unknown fate',
    );
  }

  async verify(): Promise<void> {
    const scene = this.#scene;
    const expected = new Map(ACCOUNTS.map((name) => [name, OPENING_BALANCE]));
    const booked = new Set<string>();
    let after: Item | undefined;
    do {
      const { items, next } = await this.#table.query({ pk: 'ledger', after });
      for (const item of items) {
        const { id, from, to, amount }: Transfer = JSON.parse(item.transfer as string);
        expected.set(from, (expected.get(from) ?? 0) - amount);
        expected.set(to, (expected.get(to) ?? 0) + amount);
        booked.add(id);
      }
      after = next;
    } while (after);

    const [actual, wanted] = [`${await this.balances(ACCOUNTS)}`, `${[...expected.values()]}`];
    scene.require(actual === wanted, `the balances are ${actual}, and the ledger gives ${wanted}`);
    for (const [id, outcome] of this.#outcomes) {
      if (outcome === 'of unknown fate') continue;
      scene.require(
        booked.has(id) === (outcome === 'committed'),
        `transfer ${id} was ${outcome}, but the ledger disagrees`,
      );
    }
  }

  close(): void {
    this.#direct.close();
    this.#client.destroy();
  }
}
