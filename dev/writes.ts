// One conditional write, on its own or as part of a transaction.
import { splitCondition } from './conditions.ts';
import type { Database } from './database.ts';
import { evaluator, parse, runNow, type Parsed } from './dynalite.ts';
import { findTable, itemsOf, storageOn } from './storage.ts';
import { invalid, ServiceError, type Input, type WireItem } from './wire.ts';

export type WriteKind = 'PutItem' | 'UpdateItem' | 'DeleteItem';

export interface PreparedWrite {
  /** Equal for two writes to the same item. */
  readonly target: string;
  /** What a failed condition reports, or undefined when the condition holds. */
  readonly refusal: { readonly Item?: WireItem } | undefined;
  apply(): object;
}

export const CONDITION_FAILED = 'The conditional request failed';

const MAX_EXPRESSION_BYTES = 4096;
const MAX_UPDATE_OPERATORS = 300;

export function write(database: Database, kind: WriteKind, input: Input): object {
  const { refusal, apply } = prepare(database, kind, input);
  if (refusal) throw new ServiceError('ConditionalCheckFailedException', CONDITION_FAILED, refusal);
  return apply();
}

/** Validates a write and judges its condition, changing nothing yet. */
export function prepare(database: Database, kind: WriteKind, input: Input): PreparedWrite {
  checkExpressionSizes(input);
  const source = input.ConditionExpression;
  const condition = typeof source === 'string' ? splitCondition(source) : undefined;
  const flattened = { ...input, ConditionExpression: condition?.flat ?? source };
  const { _condition: parsed, ...request } = parse(kind, flattened);
  const table = findTable(database, request.TableName);
  const keyed = request.Item ?? request.Key ?? {};
  const badKey = (request.Item ? evaluator.validateItem : evaluator.validateKey)(keyed, table);
  if (badKey) throw badKey;

  const key = evaluator.createKey(keyed, table);
  const item = itemsOf(database, table.TableName).get(key);
  const report = input.ReturnValuesOnConditionCheckFailure === 'ALL_OLD' ? { Item: item } : {};
  return {
    target: `${table.TableName}/${key}`,
    refusal: parsed && !condition?.holds(parsed.expression, item ?? {}) ? report : undefined,
    apply: () => runNow(kind, storageOn(database), request as Parsed),
  };
}

function checkExpressionSizes({ ConditionExpression, UpdateExpression }: Input): void {
  for (const [field, source] of Object.entries({ ConditionExpression, UpdateExpression })) {
    if (typeof source === 'string' && Buffer.byteLength(source) > MAX_EXPRESSION_BYTES) {
      throw invalid(`Invalid ${field}: Expression size has exceeded the maximum allowed size`);
    }
  }
  if ((String(UpdateExpression).match(/[-+(]/g)?.length ?? 0) > MAX_UPDATE_OPERATORS) {
    throw invalid('Invalid UpdateExpression: The expression contains too many operators');
  }
}
