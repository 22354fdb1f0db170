// Sets the calls that a role made beside the statements of its policies.
import type { IAM } from '@aws-sdk/client-iam';
import type { AwsCall } from './aws-proxy.ts';

export interface Statement {
  readonly Sid: string;
  readonly Effect: 'Allow' | 'Deny';
  readonly Action: string | string[];
  readonly Resource: string | string[];
  readonly Condition?: Record<string, Record<string, string[]>>;
}

/** One thing that IAM is asked. The resource is the last part of its ARN. */
interface Use {
  readonly action: string;
  readonly resource: string;
  readonly pk?: string;
}

export async function statementsOf(iam: IAM, roleArn: string): Promise<Statement[]> {
  const RoleName = roleArn.split('/').at(-1);
  const documents = [];
  for (const PolicyName of (await iam.listRolePolicies({ RoleName })).PolicyNames ?? []) {
    // The harness adds this one; it is no part of the template.
    if (PolicyName === 'unscoped-in-emulator') continue;
    documents.push((await iam.getRolePolicy({ RoleName, PolicyName })).PolicyDocument);
  }
  const { AttachedPolicies = [] } = await iam.listAttachedRolePolicies({ RoleName });
  for (const { PolicyArn } of AttachedPolicies) {
    const VersionId = (await iam.getPolicy({ PolicyArn })).Policy?.DefaultVersionId;
    documents.push((await iam.getPolicyVersion({ PolicyArn, VersionId })).PolicyVersion?.Document);
  }
  return documents.flatMap((document) => JSON.parse(decodeURIComponent(document!)).Statement);
}

/** Those whose StringEquals conditions hold, given the values of a request's condition keys. */
export function applying(statements: readonly Statement[], context: Record<string, string>) {
  return statements.filter(({ Condition }) =>
    Object.entries(Condition?.StringEquals ?? {}).every(([key, wanted]) => {
      const [, variable] = /^\$\{(.*)\}$/.exec(String(wanted)) ?? [];
      return key in context && context[key] === (variable ? context[variable] : wanted);
    }),
  );
}

/** The calls that the statements do not allow, and the pairs they allow that no call needed. */
export function compare(statements: readonly Statement[], calls: readonly AwsCall[]) {
  const uses = calls.flatMap(usesOf);
  const rules = statements.flatMap(({ Effect, Action, Resource, Condition }) =>
    [Action].flat().flatMap((action) =>
      [Resource].flat().map((arn) => {
        const resource = arn.split(':').slice(5).join(':') || '*';
        const pattern = new RegExp(`^${resource.replaceAll('*', '.*')}$`);
        // The emulator supplies no dynamodb:LeadingKeys, so that condition is judged here.
        const keys = Object.values(Condition ?? {})[0]?.['dynamodb:LeadingKeys'];
        const covers = (use: Use) =>
          use.action === action && pattern.test(use.resource) && (keys?.includes(use.pk!) ?? true);
        return { allows: Effect === 'Allow', action, resource, covers };
      }),
    ),
  );
  const isAllowed = (use: Use) => {
    const covering = rules.filter(({ covers }) => covers(use));
    return covering.length > 0 && covering.every(({ allows }) => allows);
  };
  const names = (list: Use[]) => [...new Set(list.map((it) => `${it.action} ${it.resource}`))];
  return {
    refused: names(uses.filter((use) => !isAllowed(use))),
    unused: names(rules.filter(({ allows, covers }) => allows && !uses.some(covers))),
  };
}

const PARTS: Record<string, string> = {
  Put: 'PutItem',
  Update: 'UpdateItem',
  Delete: 'DeleteItem',
  ConditionCheck: 'ConditionCheckItem',
};

function usesOf({ action, text }: AwsCall): Use[] {
  if (action.startsWith('lambda:')) return [{ action, resource: '*' }];
  const input = JSON.parse(text.slice(text.indexOf('{')));
  if (action.startsWith('sqs:')) {
    return [{ action, resource: input.QueueName ?? input.QueueUrl.split('/').at(-1) }];
  }
  // An iterator does not say whose it is; the GetShardIterator before it does.
  if (input.ShardIterator) return [{ action, resource: 'table/tallylock-any-counters/stream/any' }];
  const onTable = (name: string, { TableName, IndexName, Key, Item }: typeof input): Use => ({
    action: name,
    resource: `table/${TableName}${IndexName ? `/index/${IndexName}` : ''}`,
    pk: (Key ?? Item)?.pk.S,
  });
  // A transaction is authorised as its parts.
  if (input.TransactItems) {
    const parts = input.TransactItems.flatMap(Object.entries) as [string, object][];
    return parts.map(([part, fields]) => onTable(`dynamodb:${PARTS[part]}`, fields));
  }
  if (input.RequestItems) {
    return Object.entries<{ Keys: object[] }>(input.RequestItems).flatMap(([TableName, { Keys }]) =>
      Keys.map((Key) => onTable(action, { TableName, Key })),
    );
  }
  const arn: string | undefined = input.ResourceArn ?? input.StreamArn;
  return [arn ? { action, resource: arn.slice(arn.indexOf('table/')) } : onTable(action, input)];
}
