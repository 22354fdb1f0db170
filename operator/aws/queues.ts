import type { QueueAttributeName } from '@aws-sdk/client-sqs';
import { tagChanges, type TagPlan, type Tags } from '../ownership.ts';
import { provisioning } from '../verdict.ts';
import { tolerating, type Aws } from './clients.ts';

export type QueueAttributes = Partial<Record<QueueAttributeName, string>>;

export interface FoundQueue {
  readonly name: string;
  readonly url: string;
  readonly arn: string;
  readonly attributes: QueueAttributes;
  readonly tags: Tags;
}

export async function findQueue(aws: Aws, name: string): Promise<FoundQueue | undefined> {
  const { sqs } = aws;
  const missing = tolerating('QueueDoesNotExist');
  const QueueUrl = (await sqs.getQueueUrl({ QueueName: name }).catch(missing))?.QueueUrl;
  if (!QueueUrl) return undefined;
  const details = await sqs
    .getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })
    .catch(missing);
  const listed = details && (await sqs.listQueueTags({ QueueUrl }).catch(missing));
  if (!listed) throw provisioning(`queue ${name} is being created or deleted`);
  const attributes = details.Attributes ?? {};
  const tags = new Map(Object.entries(listed.Tags ?? {}));
  return { name, url: QueueUrl, arn: attributes.QueueArn ?? '', attributes, tags };
}

/** SQS also answers with success when the queue exists already, so check whose it is. */
export async function createQueue(
  aws: Aws,
  name: string,
  attributes: QueueAttributes,
  plan: TagPlan,
): Promise<FoundQueue> {
  const tags = Object.fromEntries(tagChanges(plan, new Map()).set);
  await aws.sqs.createQueue({ QueueName: name, Attributes: attributes, tags });
  const queue = await findQueue(aws, name);
  if (!queue) throw provisioning(`queue ${name} is being created`);
  return queue;
}

export async function updateQueue(
  { sqs }: Aws,
  queue: FoundQueue,
  attributes: QueueAttributes,
  plan: TagPlan,
): Promise<void> {
  const QueueUrl = queue.url;
  const { set, remove } = tagChanges(plan, queue.tags);
  if (remove.length > 0) await sqs.untagQueue({ QueueUrl, TagKeys: remove });
  if (set.size > 0) await sqs.tagQueue({ QueueUrl, Tags: Object.fromEntries(set) });
  if (!hasAttributes(queue.attributes, attributes)) {
    await sqs.setQueueAttributes({ QueueUrl, Attributes: attributes });
  }
}

function hasAttributes(now: QueueAttributes, wanted: QueueAttributes): boolean {
  return (Object.keys(wanted) as QueueAttributeName[]).every((name) =>
    name === 'RedrivePolicy'
      ? canonicalPolicy(now[name]) === canonicalPolicy(wanted[name])
      : now[name] === wanted[name],
  );
}

/** SQS gives a policy back with its own order and spacing, and numbers for numeric strings. */
function canonicalPolicy(policy: string | undefined): string {
  const fields = Object.entries(JSON.parse(policy || '{}') as object);
  return fields
    .map(([name, value]) => `${name}=${value}`)
    .sort()
    .join();
}

/** Waiting, in flight and delayed together. */
export async function countMessages({ sqs }: Aws, url: string): Promise<number> {
  const AttributeNames: QueueAttributeName[] = [
    'ApproximateNumberOfMessages',
    'ApproximateNumberOfMessagesNotVisible',
    'ApproximateNumberOfMessagesDelayed',
  ];
  const { Attributes } = await sqs.getQueueAttributes({ QueueUrl: url, AttributeNames });
  return AttributeNames.reduce((sum, name) => sum + Number(Attributes?.[name] ?? 0), 0);
}
