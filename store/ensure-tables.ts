// Creates a store's tables where no operator does: for `apply`, `dev` and tests.
import { setTimeout as delay } from 'node:timers/promises';
import {
  CreateTableCommand,
  DescribeTableCommand,
  DescribeTimeToLiveCommand,
  DynamoDBClient,
  UpdateTimeToLiveCommand,
  type TableDescription,
} from '@aws-sdk/client-dynamodb';
import { TallylockError } from '../core/errors.ts';
import { isTooManyAtOnce, sharpened, storeError, type AwsError } from './faults.ts';
import {
  TABLE_ROLES,
  tableNames,
  tableShape,
  TIME_TO_LIVE,
  UNFINISHED_INDEX,
  whyUnusable,
  type TableRole,
} from './tables.ts';
import type { AwsSettings } from './transport.ts';

const MAX_CREATION_MS = 300_000;

export interface EnsureOptions {
  /** The store's name. */
  readonly name: string;
  readonly aws?: AwsSettings;
}

/** Resolves, with the names of the tables that it created, once both can be used. */
export async function ensureTables({ name, aws }: EnsureOptions): Promise<string[]> {
  const names = tableNames(name);
  // These calls are safe to repeat, so the SDK's retries stay on.
  const client = new DynamoDBClient({
    ...aws,
    requestHandler: {
      connectionTimeout: 2_000,
      requestTimeout: 5_000,
      throwOnRequestTimeout: true,
    },
  });
  try {
    // Look at both first, so that a stranger's table stops the run before anything is made.
    const missing: TableRole[] = [];
    for (const role of TABLE_ROLES) {
      const table = await describe(client, names[role]);
      if (table) checkUsable(table, role);
      else missing.push(role);
    }
    for (const role of missing) {
      const created = inTurn(() => client.send(new CreateTableCommand(tableShape(name, role))));
      await explained('CreateTable', names[role], created, 'ResourceInUseException');
    }
    for (const role of TABLE_ROLES) {
      await untilActive(client, names[role]);
      await ensureTimeToLive(client, names[role]);
    }
    return missing.map((role) => names[role]);
  } finally {
    client.destroy();
  }
}

function checkUsable(table: TableDescription, role: TableRole): void {
  const complete =
    role === 'locks' ||
    table.GlobalSecondaryIndexes?.some((index) => index.IndexName === UNFINISHED_INDEX);
  const reason =
    whyUnusable(table) ?? (complete ? undefined : `it has no index named ${UNFINISHED_INDEX}`);
  if (reason === undefined) return;
  throw new TallylockError(
    'failed_precondition',
    `table ${table.TableName} exists and cannot be used: ${reason}; choose another store name`,
  );
}

async function describe(
  client: DynamoDBClient,
  TableName: string,
): Promise<TableDescription | undefined> {
  const reply = client.send(new DescribeTableCommand({ TableName }));
  return (await explained('DescribeTable', TableName, reply, 'ResourceNotFoundException'))?.Table;
}

// Just after CreateTable, DescribeTable may still say that there is no such table.
async function untilActive(client: DynamoDBClient, name: string): Promise<void> {
  const giveUpAt = performance.now() + MAX_CREATION_MS;
  for (let pauseMs = 10; performance.now() < giveUpAt; pauseMs = Math.min(2 * pauseMs, 2_000)) {
    const status = (await describe(client, name))?.TableStatus ?? 'CREATING';
    if (status === 'ACTIVE' || status === 'UPDATING') return;
    if (status !== 'CREATING') {
      throw new TallylockError('failed_precondition', `table ${name} has the status ${status}`);
    }
    await delay(pauseMs);
  }
  throw new TallylockError('deadline_exceeded', `table ${name} is still being created; try again`);
}

async function ensureTimeToLive(client: DynamoDBClient, TableName: string): Promise<void> {
  const isOn = async (): Promise<boolean> => {
    const described = client.send(new DescribeTimeToLiveCommand({ TableName }));
    const reply = await explained('DescribeTimeToLive', TableName, described);
    const { TimeToLiveStatus: status, AttributeName: name } = reply?.TimeToLiveDescription ?? {};
    return name === TIME_TO_LIVE.AttributeName && (status === 'ENABLED' || status === 'ENABLING');
  };
  if (await isOn()) return;
  const command = new UpdateTimeToLiveCommand({ TableName, TimeToLiveSpecification: TIME_TO_LIVE });
  try {
    await explained(
      'UpdateTimeToLive',
      TableName,
      inTurn(() => client.send(command)),
    );
  } catch (error) {
    // DynamoDB refuses a second update, which a resend or a rival run amounts to.
    if (!(await isOn())) throw error;
  }
}

/** Waits while the account has too many changes of tables under way. */
async function inTurn<Reply>(send: () => Promise<Reply>): Promise<Reply> {
  const giveUpAt = performance.now() + MAX_CREATION_MS;
  for (let pauseMs = 100; ; pauseMs = Math.min(2 * pauseMs, 5_000)) {
    try {
      return await send();
    } catch (error) {
      if (!isTooManyAtOnce(error as AwsError) || performance.now() > giveUpAt) throw error;
    }
    await delay(pauseMs);
  }
}

/** Gives undefined for the `expected` error, and names the action and table in any other. */
async function explained<Reply>(
  action: string,
  table: string,
  reply: Promise<Reply>,
  expected?: string,
): Promise<Reply | undefined> {
  try {
    return await reply;
  } catch (cause) {
    const { name, $metadata } = cause as AwsError;
    if (name === expected) return undefined;
    const sent = $metadata !== undefined;
    throw storeError(action, table, await sharpened(cause, sent), sent);
  }
}
