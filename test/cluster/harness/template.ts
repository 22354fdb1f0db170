import { mkdtemp, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CloudFormation } from '@aws-sdk/client-cloudformation';
import { IAM } from '@aws-sdk/client-iam';
import { S3 } from '@aws-sdk/client-s3';
import { STS } from '@aws-sdk/client-sts';
import { eventually } from '../../rig/eventually.ts';
import { ROOT } from '../../rig/processes.ts';
import type { AwsEmulator, Credentials } from './aws-emulator.ts';
import { runTool, sealedEnvironment } from './daemon.ts';

export type Deployment = Awaited<ReturnType<typeof deployTemplate>>;

const BUCKET = 'tallylock-code';

/** Bundles the handlers and deploys lambdas/template.yaml, in the steps that `sam deploy` takes. */
export async function deployTemplate(
  aws: AwsEmulator,
  parameters: Record<string, string> = {},
  StackName = 'tallylock',
) {
  const s3 = new S3({ ...aws.config, forcePathStyle: true });
  const cloudFormation = new CloudFormation(aws.config);
  const Key = `${StackName}.zip`;
  await s3.createBucket({ Bucket: BUCKET });
  await s3.putObject({ Bucket: BUCKET, Key, Body: await bundle(aws.home) });

  const template = await readFile(`${ROOT}lambdas/template.yaml`, 'utf8');
  await cloudFormation.createStack({
    StackName,
    TemplateBody: template.replace(/CodeUri: .*/g, `CodeUri: s3://${BUCKET}/${Key}`),
    Capabilities: ['CAPABILITY_IAM', 'CAPABILITY_AUTO_EXPAND'],
    Parameters: Object.entries(parameters).map(([ParameterKey, ParameterValue]) => ({
      ParameterKey,
      ParameterValue,
    })),
  });
  const describe = async () => (await cloudFormation.describeStacks({ StackName })).Stacks?.[0];
  await eventually(async () => !(await describe())?.StackStatus?.endsWith('IN_PROGRESS'));
  const stack = await describe();
  if (stack?.StackStatus !== 'CREATE_COMPLETE') {
    const { StackEvents = [] } = await cloudFormation.describeStackEvents({ StackName });
    const reasons = StackEvents.flatMap((event) => event.ResourceStatusReason || []);
    throw new Error(`the stack is ${stack?.StackStatus}: ${reasons.join('; ')}`);
  }
  s3.destroy();
  cloudFormation.destroy();
  const outputs = stack.Outputs?.map(({ OutputKey, OutputValue }) => [OutputKey, OutputValue]);
  return Object.fromEntries(outputs ?? []) as Record<
    | 'ChartValues'
    | `${'Count' | 'Redrive'}Function`
    | `${'Operator' | 'Sidecar' | 'Namespace'}${'Role' | 'Policy'}Arn`,
    string
  >;
}

/** The roles trust EKS, whose part the test plays; what they may do is left as deployed. */
export async function assumeRole(aws: AwsEmulator, RoleArn: string): Promise<Credentials> {
  const iam = new IAM(aws.config);
  const Principal = { AWS: RoleArn.replace(/:role\/.*/, ':root') };
  const Statement = [{ Effect: 'Allow', Action: 'sts:AssumeRole', Principal }];
  await iam.updateAssumeRolePolicy({
    RoleName: RoleArn.split('/').at(-1),
    PolicyDocument: JSON.stringify({ Version: '2012-10-17', Statement }),
  });
  iam.destroy();
  const sts = new STS(aws.config);
  const reply = await sts.assumeRole({ RoleArn, RoleSessionName: 'test' });
  sts.destroy();
  const { AccessKeyId = '', SecretAccessKey = '', SessionToken = '' } = reply.Credentials ?? {};
  return { accessKeyId: AccessKeyId, secretAccessKey: SecretAccessKey, sessionToken: SessionToken };
}

/** The emulator does not work out which table or function these are for, and so denies them. */
const UNSCOPED_IN_EMULATOR =
  /^dynamodb:(ListTagsOfResource|TagResource|UntagResource)$|^lambda:(Create|Update|Delete)EventSourceMapping$/;

/**
 * Has the emulator judge those six by action alone, if the deployed policy names them. The
 * template keeps its narrower scope, which for these actions only real AWS can check.
 */
export async function relaxUnscopedActions(aws: AwsEmulator, outputs: Deployment) {
  const iam = new IAM(aws.config);
  const PolicyArn = outputs.OperatorPolicyArn;
  const VersionId = (await iam.getPolicy({ PolicyArn })).Policy?.DefaultVersionId;
  const { PolicyVersion } = await iam.getPolicyVersion({ PolicyArn, VersionId });
  const statements: { Effect?: string; Action?: string | string[] }[] = JSON.parse(
    decodeURIComponent(PolicyVersion?.Document ?? ''),
  ).Statement;
  const Action = statements
    .flatMap((statement) => (statement?.Effect === 'Allow' && statement.Action) || [])
    .filter((action) => UNSCOPED_IN_EMULATOR.test(action));
  await iam.putRolePolicy({
    RoleName: outputs.OperatorRoleArn.split('/').at(-1),
    PolicyName: 'unscoped-in-emulator',
    PolicyDocument: JSON.stringify({
      Version: '2012-10-17',
      Statement: [{ Effect: 'Allow', Action, Resource: '*' }],
    }),
  });
  iam.destroy();
}

/** The package's own bundling script, writing to a scratch folder. */
async function bundle(home: string) {
  const folder = await mkdtemp(join(home, 'bundle-'));
  const { scripts } = JSON.parse(await readFile(`${ROOT}package.json`, 'utf8'));
  const env = sealedEnvironment(home);
  const script = `cd "$1" && PATH="$PWD/node_modules/.bin:$PATH" && ${scripts['bundle:lambdas']}`;
  await runTool('sh', ['-c', `${script} --outdir="$2"`, 'sh', ROOT, folder], env);
  const files = (await readdir(folder)).map((name) => join(folder, name));
  await runTool('python3', ['-m', 'zipfile', '-c', `${folder}.zip`, ...files], env);
  return readFile(`${folder}.zip`);
}
