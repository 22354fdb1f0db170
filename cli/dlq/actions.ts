import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import { quote, TallylockError } from '../../core/errors.ts';
import type { ItemKey } from '../../core/table.ts';
import {
  MAX_VISITED,
  visitParked,
  type Fate,
  type ParkedMessage,
} from '../../store/parked-queue.ts';
import {
  parsePointer,
  PATIENT_REQUESTS,
  readBack,
  type BatchPointer,
} from '../../store/streams.ts';
import { formatDuration, formatJson, formatTable, harmless, print } from '../output.ts';
import type { OutputFormat } from '../output.ts';

export interface DlqOptions {
  readonly store: string;
  readonly output: OutputFormat;
}

interface Summary {
  readonly id: string;
  readonly sentAt: string;
  readonly batch?: BatchPointer;
  /** Why the message cannot be read. */
  readonly problem?: string;
}

export async function list({ store, output }: DlqOptions): Promise<void> {
  const summaries = (await visitParked(store, () => 'keep')).map(summarise);
  warnIfCut(summaries.length);
  if (output === 'json') return print(formatJson(summaries));
  if (summaries.length === 0) return print('No message is parked.');
  const rows = summaries.map(({ id, sentAt, batch, problem }) => [
    id,
    formatDuration(Date.now() - Date.parse(sentAt)),
    batch?.batchSize,
    batch?.shardId ?? `unreadable: ${problem}`,
  ]);
  print(formatTable(['ID', 'AGE', 'RECORDS', 'SHARD'], rows));
}

export async function show(id: string, { store, output }: DlqOptions): Promise<void> {
  const message = (await visitParked(store, () => 'keep')).find((parked) => parked.id === id);
  if (!message) throw notParked([id]);
  const summary = summarise(message);
  const entries = summary.batch && (await entriesOf(summary.batch));
  if (output === 'json') return print(formatJson({ ...summary, body: message.body, entries }));
  const { batch, ...fields } = summary;
  print(formatTable([], Object.entries({ ...fields, ...batch })));
  print(`\n${harmless(message.body)}\n`);
  if (entries) {
    print(
      formatTable(
        ['PK', 'SK'],
        entries.map(({ pk, sk }) => [pk, sk]),
      ),
    );
  } else if (batch) {
    print('The stream no longer holds these records. A redrive will sweep instead.');
  }
}

export function redrive(ids: readonly string[], options: DlqOptions): Promise<void> {
  return settle(ids, 'redrive', 'moved to the retry queue', options);
}

export function discard(ids: readonly string[], options: DlqOptions): Promise<void> {
  return settle(ids, 'discard', 'deleted', options);
}

async function settle(
  ids: readonly string[],
  fate: Fate,
  outcome: string,
  { store, output }: DlqOptions,
): Promise<void> {
  const visited = await visitParked(store, ({ id }) =>
    ids.length === 0 || ids.includes(id) ? fate : 'keep',
  );
  warnIfCut(visited.length);
  const settled = visited.filter((message) => message.fate === fate).map(({ id }) => id);
  const count = `${settled.length} ${settled.length === 1 ? 'message' : 'messages'}`;
  print(output === 'json' ? formatJson(settled) : `${count} ${outcome}.`);
  const missing = ids.filter((id) => !settled.includes(id));
  if (missing.length > 0) throw notParked(missing);
}

function summarise({ id, sentAt, body }: ParkedMessage): Summary {
  const summary = { id, sentAt: new Date(sentAt).toISOString() };
  try {
    return { ...summary, batch: parsePointer(body) };
  } catch (error) {
    return { ...summary, problem: (error as Error).message };
  }
}

async function entriesOf(batch: BatchPointer): Promise<ItemKey[] | undefined> {
  const streams = new DynamoDBStreams({ requestHandler: PATIENT_REQUESTS });
  try {
    return await readBack(streams, batch);
  } finally {
    streams.destroy();
  }
}

function notParked(ids: readonly string[]): TallylockError {
  return new TallylockError(
    'not_found',
    `no parked message has id ${ids.map(quote).join(' or ')}, or another command is looking at it; ` +
      'see "tallylock dlq list"',
  );
}

function warnIfCut(visited: number): void {
  if (visited >= MAX_VISITED) process.stderr.write(`stopped after ${visited} messages\n`);
}
