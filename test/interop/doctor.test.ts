// The mapping checks, against the AWS emulator's Lambda API and what the operator would create.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { IAM } from '@aws-sdk/client-iam';
import { Lambda } from '@aws-sdk/client-lambda';
import { SQS } from '@aws-sdk/client-sqs';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { streamSettings } from '../../operator/aws/store-stream.ts';
import { startAwsEmulator, type AwsEmulator } from '../cluster/harness/aws-emulator.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { runCli } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

/** An archive without files. No record arrives, so the functions never run. */
const EMPTY_ZIP = Buffer.from('504b0506'.padEnd(44, '0'), 'hex');

let aws: AwsEmulator;

beforeAll(async () => {
  aws = await startAwsEmulator();
});
afterAll(() => aws.close());

test('each missing or broken mapping is named in turn, until the store is healthy', async () => {
  const env = { ...awsEnvironment(aws.endpoint), TALLYLOCK_STORE: 'shop', COLUMNS: '500' };
  const input = manifest('Counter', 'projects');
  expect(await runCli(['apply', '-f', '-'], { env, input })).toMatchObject({ code: 0 });
  const expectMappings = async (code: number, line: RegExp) =>
    expect(await runCli(['doctor'], { env })).toMatchObject({
      code,
      stdout: expect.stringMatching(line),
    });

  const [dynamo, sqs, lambda] = [
    new DynamoDB(aws.config),
    new SQS(aws.config),
    new Lambda(aws.config),
  ];
  const { Table } = await dynamo.describeTable({ TableName: 'shop-counters' });
  const { QueueUrl } = await sqs.createQueue({ QueueName: 'shop-retry' });
  const { Attributes } = await sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['QueueArn'] });
  const queueArn = Attributes?.QueueArn ?? '';
  const Statement = [
    { Effect: 'Allow', Action: 'sts:AssumeRole', Principal: { Service: 'lambda.amazonaws.com' } },
  ];
  const iam = new IAM(aws.config);
  const { Role } = await iam.createRole({
    RoleName: 'functions',
    AssumeRolePolicyDocument: JSON.stringify({ Version: '2012-10-17', Statement }),
  });
  for (const FunctionName of ['count', 'redrive']) {
    await lambda.createFunction({
      FunctionName,
      Runtime: 'nodejs24.x',
      Handler: 'index.handler',
      Role: Role?.Arn,
      Code: { ZipFile: EMPTY_ZIP },
    });
  }
  await expectMappings(1, /^FAIL +mappings +no mapping reads the current stream/m);

  const { UUID } = await lambda.createEventSourceMapping({
    ...streamSettings(queueArn),
    FunctionName: 'count',
    EventSourceArn: Table?.LatestStreamArn,
    StartingPosition: 'TRIM_HORIZON',
    Enabled: false,
  });
  await expectMappings(1, /^FAIL +mappings +no mapping reads the queue shop-retry/m);

  const redrive = await lambda.createEventSourceMapping({
    FunctionName: 'redrive',
    EventSourceArn: queueArn,
  });
  await expectMappings(1, new RegExp(`to count is Disabled\n +fix: .*${UUID} --enabled`));

  await lambda.updateEventSourceMapping({ UUID, Enabled: true });
  await expectMappings(1, /to redrive ignores partial failures/);

  await lambda.updateEventSourceMapping({
    UUID: redrive.UUID,
    FunctionResponseTypes: ['ReportBatchItemFailures'],
  });
  await expectMappings(0, /^ok +mappings +the stream drives count, and shop-retry drives redrive/m);
  for (const client of [dynamo, sqs, lambda, iam]) client.destroy();
}, 120_000);
