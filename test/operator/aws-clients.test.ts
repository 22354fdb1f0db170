import { once } from 'node:events';
import { createServer } from 'node:http';
import { afterEach, expect, test } from '@jest/globals';
import { connectAws } from '../../operator/aws/clients.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from '../rig/aws.ts';

let close = () => {};
afterEach(() => close());

/** The operator's clients, on a server that answers as scripted and then with success. */
async function scripted(...script: ('reset' | number | object)[]) {
  const server = createServer((request, response) => {
    const step = script.shift() ?? 200;
    if (step === 'reset') request.socket.destroy();
    else if (typeof step === 'object') response.writeHead(400).end(JSON.stringify(step));
    else response.writeHead(step).end('{}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const term = new AbortController();
  close = () => (term.abort(), server.close());
  const settings = awsSettings(`http://127.0.0.1:${server.address().port}`);
  return connectAws(nodeRuntime(SILENT), settings, term.signal, () => {});
}

test('a read outlasts a reset connection and a server error', async () => {
  const { dynamo } = await scripted('reset', 500);
  await expect(dynamo.describeTable({ TableName: 'shop-locks' })).resolves.toBeDefined();
});

test('a read that keeps failing, or is refused, is reported', async () => {
  const { dynamo } = await scripted(500, 500, 500, 403);
  const read = () => dynamo.describeTable({ TableName: 'shop-locks' });
  await expect(read()).rejects.toMatchObject({ reason: 'AwsUnavailable' });
  await expect(read()).rejects.toMatchObject({ reason: 'AwsRefused' });
});

test.each(['reset', 500] as const)('a create is not sent again after a %s', async (fault) => {
  const { lambda } = await scripted(fault);
  await expect(lambda.createEventSourceMapping({ FunctionName: 'count' })).rejects.toMatchObject({
    reason: 'AwsUnavailable',
  });
});

test('too many changes of tables at once pass, and a quota of tables does not', async () => {
  const limit = (message) => ({ __type: 'LimitExceededException', message });
  const { dynamo } = await scripted(
    limit('Too many operations for a given subscriber.'),
    200,
    limit('There is a limit of 2500 tables per subscriber'),
  );
  const change = () => dynamo.deleteTable({ TableName: 'shop-locks' });
  await expect(change()).resolves.toBeDefined();
  await expect(change()).rejects.toMatchObject({ reason: 'AwsRefused' });
});
