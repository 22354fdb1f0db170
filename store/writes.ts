// The requests for each kind of write, alone or inside a transaction, and their refusals.
import type { TransactWriteItem } from '@aws-sdk/client-dynamodb';
import type { Check, Item, ItemKey, TransactionResult, Write, WriteResult } from '../core/table.ts';
import { fromAttributes, toAttributes, type Attributes } from './attributes.ts';
import { Expressions, type Placeholders } from './expressions.ts';
import type { AwsError } from './faults.ts';

export interface WriteInput extends Placeholders {
  TableName: string;
  ConditionExpression: string | undefined;
  UpdateExpression: string | undefined;
  ReturnValuesOnConditionCheckFailure: 'ALL_OLD' | undefined;
}

/** Callers may pass a whole item as its key. */
export function keyOf({ pk, sk }: ItemKey): Attributes {
  return { pk: { S: pk }, sk: { S: sk } };
}

/** Everything but the key or the item. */
export function writeInput(table: string, action: Write | Check): WriteInput {
  const expressions = new Expressions();
  return {
    TableName: table,
    ConditionExpression: action.when && expressions.condition(action.when),
    UpdateExpression: action.op === 'update' ? expressions.update(action.changes) : undefined,
    ReturnValuesOnConditionCheckFailure: action.when && 'ALL_OLD',
    ...expressions.placeholders(),
  };
}

export function transactItem(table: string, action: Write | Check): TransactWriteItem {
  const input = writeInput(table, action);
  const Key = keyOf(action.key);
  switch (action.op) {
    case 'put':
      return { Put: { ...input, Item: { ...toAttributes(action.item), ...Key } } };
    case 'update':
      return { Update: { ...input, Key } };
    case 'delete':
      return { Delete: { ...input, Key } };
    case 'check':
      return { ConditionCheck: { ...input, Key } };
  }
}

export function refusedWrite(error: AwsError): WriteResult | undefined {
  if (error.name !== 'ConditionalCheckFailedException') return undefined;
  return { applied: false, item: oldItem(error) };
}

/** A failed condition outranks a conflict on another item: sending it again would not help. */
export function refusedTransaction(error: AwsError): TransactionResult | undefined {
  const failed = (error.CancellationReasons ?? []).flatMap((reason, index) =>
    reason.Code === 'ConditionalCheckFailed' ? [{ index, item: oldItem(reason) }] : [],
  );
  return failed.length > 0 ? { applied: false, failed } : undefined;
}

function oldItem(refusal: object): Item | undefined {
  const { Item: item } = refusal as { Item?: Attributes };
  return item && fromAttributes(item);
}
