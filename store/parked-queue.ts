// A store's parked queue. SQS cannot peek, so looking at messages hides them for a moment.
import { SQS, type Message } from '@aws-sdk/client-sqs';
import { chunks } from '../core/counters/writing/rounds.ts';
import { TallylockError } from '../core/errors.ts';
import type { AwsError } from './faults.ts';
import { queueNames } from './queues.ts';
import { tableNames } from './tables.ts';
import { PATIENT_REQUESTS } from './streams.ts';

/** Of one visit. Should the command die, its messages show again after `HIDDEN_S`. */
export const MAX_VISITED = 5_000;
const HIDDEN_S = 120;

export interface ParkedMessage {
  readonly id: string;
  readonly body: string;
  /** When it first entered a queue, in milliseconds since the epoch. */
  readonly sentAt: number;
}

export type Fate = 'keep' | 'redrive' | 'discard';

/** Gives each parked message the fate that `decide` names, and returns them all with it. */
export async function visitParked(
  store: string,
  decide: (message: ParkedMessage) => Fate,
): Promise<(ParkedMessage & { fate: Fate })[]> {
  // A malformed name is refused here, as it is everywhere else.
  tableNames(store);
  const names = queueNames(store);
  const sqs = new SQS({ requestHandler: PATIENT_REQUESTS, useQueueUrlAsEndpoint: false });
  const urlOf = async (QueueName: string): Promise<string | undefined> =>
    (await sqs.getQueueUrl({ QueueName }).catch(explain(QueueName))).QueueUrl;
  const visited = new Map<string, ParkedMessage & { fate: Fate }>();
  const hidden = new Map<string, string | undefined>();
  let parkedUrl: string | undefined;
  let retryUrl: string | undefined;

  async function handle({ MessageId: id = '', Body = '', ...rest }: Message): Promise<void> {
    const message = { id, body: Body, sentAt: Number(rest.Attributes?.SentTimestamp) };
    const fate = decide(message);
    visited.set(id, { ...message, fate });
    hidden.set(id, rest.ReceiptHandle);
    if (fate === 'keep') return;
    // Sent before it is deleted: a crash in between repeats a message, which is harmless.
    if (fate === 'redrive') {
      retryUrl ??= await urlOf(names.retry);
      await sqs.sendMessage({ QueueUrl: retryUrl, MessageBody: Body }).catch(explain(names.retry));
    }
    const receipt = { QueueUrl: parkedUrl, ReceiptHandle: rest.ReceiptHandle };
    await sqs.deleteMessage(receipt).catch(explain(names.parked));
    hidden.delete(id);
  }

  try {
    parkedUrl = await urlOf(names.parked);
    for (let before = -1; visited.size > before && visited.size < MAX_VISITED;) {
      before = visited.size;
      const { Messages = [] } = await sqs
        .receiveMessage({
          QueueUrl: parkedUrl,
          MaxNumberOfMessages: 10,
          MessageSystemAttributeNames: ['SentTimestamp'],
          VisibilityTimeout: HIDDEN_S,
          // Without a wait, SQS asks only some of its servers and may answer with nothing.
          WaitTimeSeconds: 1,
        })
        .catch(explain(names.parked));
      const results = await Promise.allSettled(Messages.map(handle));
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    }
    return [...visited.values()].sort((a, b) => a.sentAt - b.sentAt);
  } finally {
    await Promise.allSettled(
      chunks([...hidden.values()], 10).map((receipts) =>
        sqs.changeMessageVisibilityBatch({
          QueueUrl: parkedUrl,
          Entries: receipts.map((ReceiptHandle, n) => ({
            Id: `${n}`,
            ReceiptHandle,
            VisibilityTimeout: 0,
          })),
        }),
      ),
    );
    sqs.destroy();
  }
}

function explain(queue: string): (error: AwsError) => never {
  return (error) => {
    if (error.name === 'QueueDoesNotExist') {
      const advice = 'check the store name and the region; only the operator creates queues';
      throw new TallylockError('not_found', `queue ${queue} does not exist; ${advice}`);
    }
    if (error.message?.includes('embedded store')) {
      const why = '"tallylock dev" retries the stream by itself, and parks nothing';
      throw new TallylockError('failed_precondition', `the embedded store has no queues: ${why}`);
    }
    const detail = error.message || error.errors?.[0]?.message;
    throw new TallylockError('unavailable', `queue ${queue}: ${detail}`, { cause: error });
  };
}
