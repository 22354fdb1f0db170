import type { JsonObject } from '@bufbuild/protobuf';
import type { Check } from '../../core/table.ts';
import { keyOf, writeInput } from '../../store/writes.ts';

/** One element of `TransactItems` in DynamoDB's own JSON, which every AWS SDK can take. */
export function guardItem(table: string, check: Check): JsonObject {
  const input = writeInput(table, check);
  const ConditionCheck = {
    TableName: table,
    Key: keyOf(check.key),
    ConditionExpression: input.ConditionExpression,
    ExpressionAttributeNames: input.ExpressionAttributeNames,
    ExpressionAttributeValues: input.ExpressionAttributeValues,
  };
  // The trip through JSON drops the members that are undefined.
  return JSON.parse(JSON.stringify({ ConditionCheck })) as JsonObject;
}
