// The checks of `tallylock doctor`, in the order in which they depend on each other.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import type { Definition } from '../../core/definitions/types.ts';
import { StoreError } from '../../core/errors.ts';
import { decodeDefinition, readDefinitionItems } from '../../core/definitions/stored.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { checkCredentials, watchEndpoint } from './access.ts';
import {
  AWS_CLIENT,
  fail,
  failedCall,
  ok,
  skip,
  warn,
  type Finding,
  type Verdict,
} from './findings.ts';
import { checkMappings } from './mappings.ts';
import { checkStream, checkTable } from './tables.ts';
import { formatDuration } from '../output.ts';

/** The store's time is known to about a second. */
const CLOCK_TOLERANCE_MS = 5_000;

export async function examine(name: string): Promise<Finding[]> {
  const store = connectStore({ name, runtime: nodeRuntime(SILENT) });
  const dynamo = new DynamoDB(AWS_CLIENT);
  const checkEndpoint = watchEndpoint(dynamo);
  try {
    const credentials = await checkCredentials(dynamo);
    if (credentials.status === 'fail') return [{ check: 'credentials', ...credentials }];

    const locks = await checkTable(dynamo, name, 'locks');
    const counters = await checkTable(dynamo, name, 'counters');
    const unreadable = skip('needs the locks table');
    const declared = locks.table ? await checkDefinitions(store) : { verdict: unreadable };
    const stream = checkStream(counters.table);
    const needsMappings = declared.definitions?.some(isQuota) ?? true;
    const verdicts = {
      credentials,
      endpoint: checkEndpoint(),
      'locks table': locks.verdict,
      'counters table': counters.verdict,
      definitions: declared.verdict,
      clock: locks.table ? await checkClock(store) : unreadable,
      stream: stream.verdict,
      mappings: needsMappings
        ? await checkMappings(name, stream.arn)
        : ok('none needed, since no Quota counter is declared'),
    };
    return Object.entries(verdicts).map(([check, verdict]) => ({ check, ...verdict }));
  } finally {
    store.close();
    dynamo.destroy();
  }
}

async function checkDefinitions(
  store: Store,
): Promise<{ verdict: Verdict; definitions?: Definition[] }> {
  let definitions: Definition[];
  try {
    const items = await readDefinitionItems(store.locks);
    definitions = items.map(({ item }) => decodeDefinition(item).definition);
  } catch (error) {
    const verdict =
      error instanceof StoreError
        ? failedCall('dynamodb:Query', store.locks.name, error.cause)
        : fail((error as Error).message, 'run the newest release of Tallylock');
    return { verdict };
  }
  const locks = definitions.filter(({ kind }) => kind === 'Lock').length;
  const verdict =
    definitions.length > 0
      ? ok(`Locks: ${locks}, Counters: ${definitions.length - locks}`)
      : warn('no Lock or Counter is declared', 'apply one, with kubectl or "tallylock apply"');
  return { verdict, definitions };
}

async function checkClock(store: Store): Promise<Verdict> {
  try {
    await store.syncClock();
  } catch (error) {
    const { cause, message } = error as Error;
    return cause
      ? failedCall('dynamodb:GetItem', store.locks.name, cause)
      : fail(message, "let DynamoDB's Date header through unchanged");
  }
  const { earliest, latest } = store.storeClock.now();
  const aheadMs = Date.now() - (earliest + latest) / 2;
  if (Math.abs(aheadMs) <= CLOCK_TOLERANCE_MS) return ok("agrees with the store's time");
  const side = aheadMs > 0 ? 'ahead of' : 'behind';
  return warn(
    `this machine's clock is ${formatDuration(Math.abs(aheadMs))} ${side} the store's`,
    'turn on time synchronisation; locks do not use this clock, but AWS signatures do',
  );
}

function isQuota(definition: Definition): boolean {
  return definition.kind === 'Counter' && definition.type === 'Quota';
}
