// Follows a record's path: from the stream to the count Lambda, and from the retry queue onwards.
import {
  LambdaClient,
  paginateListEventSourceMappings,
  type EventSourceMappingConfiguration as Mapping,
} from '@aws-sdk/client-lambda';
import type { AwsError } from '../../store/faults.ts';
import { queueNames } from '../../store/queues.ts';
import { AWS_CLIENT, fail, failedCall, ok, skip, warn, type Verdict } from './findings.ts';

const REPAIR =
  'the operator does this once it is given the two functions; "kubectl describe store" ' +
  'tells what holds it up';

export async function checkMappings(store: string, streamArn?: string): Promise<Verdict> {
  if (!streamArn) return skip('needs the stream');
  const lambda = new LambdaClient(AWS_CLIENT);
  const { retry } = queueNames(store);
  try {
    // The stream may have other readers. Ours is the one that fails over to the retry queue.
    const readers = await listMappings(lambda, streamArn);
    const count = readers.find((mapping) => destination(mapping).endsWith(`:${retry}`));
    if (!count) {
      const detail =
        readers.length > 0
          ? `no mapping of the stream sends its failures to the queue ${retry}`
          : 'no mapping reads the current stream, so only the sweep raises the eventual counts';
      return fail(detail, `map the stream to the count function; ${REPAIR}`);
    }
    const [redrive] = await listMappings(lambda, destination(count));
    if (!redrive) {
      return fail(
        `no mapping reads the queue ${retry}`,
        `map it to the redrive function; ${REPAIR}`,
      );
    }
    return (
      findFault(count, 'the stream') ??
      findFault(redrive, `the queue ${retry}`) ??
      ok(`the stream drives ${functionName(count)}, and ${retry} drives ${functionName(redrive)}`)
    );
  } catch (error) {
    if (!speaksOnlyDynamoDb(error as AwsError)) {
      return failedCall('lambda:ListEventSourceMappings', streamArn, error);
    }
    return skip('this endpoint has no Lambda API; "tallylock dev" reads the stream by itself');
  } finally {
    lambda.destroy();
  }
}

function findFault(mapping: Mapping, source: string): Verdict | undefined {
  const name = `the mapping from ${source} to ${functionName(mapping)}`;
  const { State, LastProcessingResult, FunctionResponseTypes, UUID } = mapping;
  const update = `aws lambda update-event-source-mapping --uuid ${UUID}`;
  if (State?.startsWith('Disabl')) return fail(`${name} is ${State}`, `run "${update} --enabled"`);
  if (!FunctionResponseTypes?.includes('ReportBatchItemFailures')) {
    const fix = `run "${update} --function-response-types ReportBatchItemFailures"`;
    return fail(`${name} ignores partial failures`, fix);
  }
  if (LastProcessingResult?.startsWith('PROBLEM')) {
    return fail(`${name} reports ${LastProcessingResult}`, "read the function's logs");
  }
  return State === 'Enabled' ? undefined : warn(`${name} is ${State}`, 'look again in a minute');
}

async function listMappings(client: LambdaClient, EventSourceArn: string): Promise<Mapping[]> {
  const mappings: Mapping[] = [];
  for await (const page of paginateListEventSourceMappings({ client }, { EventSourceArn })) {
    mappings.push(...(page.EventSourceMappings ?? []));
  }
  return mappings.filter(({ State }) => State !== 'Deleting');
}

function speaksOnlyDynamoDb({ name, message, $metadata }: AwsError): boolean {
  if (name === 'UnknownOperationException' || message?.includes('embedded store')) return true;
  return $metadata?.httpStatusCode === 404 && name !== 'ResourceNotFoundException';
}

function destination(mapping: Mapping): string {
  return mapping.DestinationConfig?.OnFailure?.Destination ?? '';
}

function functionName(mapping: Mapping): string {
  return mapping.FunctionArn?.split(':function:').at(-1) ?? 'an unknown function';
}
