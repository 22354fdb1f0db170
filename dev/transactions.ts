import { createHash } from 'node:crypto';

import type { Database, Space } from './database.ts';
import { parse, runNow } from './dynalite.ts';
import { storageOn } from './storage.ts';
import { invalid, isServiceError, ServiceError, structure, structures, text } from './wire.ts';
import type { Input } from './wire.ts';
import { CONDITION_FAILED, prepare, type PreparedWrite } from './writes.ts';

const MAX_ACTIONS = 100;
const TOKEN_LIFE_MS = 10 * 60_000;

interface Token {
  readonly digest: string;
  readonly expiresAt: number;
}

const tokensOf = (database: Database): Space<Token> => database.space('tokens');

/** Runs inside one step of the database, which undoes the earlier writes when a later one fails. */
export function transactWrite(database: Database, input: Input): object {
  const actions = actionsOf(input);
  if (input.ClientRequestToken !== undefined && isRepeat(database, input)) return {};

  const writes = actions.map((action) => prepareAction(database, action));
  if (new Set(writes.map(({ target }) => target)).size < writes.length) {
    throw invalid('Transaction request cannot include multiple operations on one item');
  }
  const reasons = writes.map(attempt);
  if (reasons.every(({ Code }) => Code === 'None')) return {};
  const codes = reasons.map(({ Code }) => Code).join(', ');
  throw new ServiceError('TransactionCanceledException', `Transaction cancelled [${codes}]`, {
    CancellationReasons: reasons,
  });
}

export function transactGet(database: Database, input: Input): object {
  const Responses = actionsOf(input).map((action) =>
    runNow('GetItem', storageOn(database), parse('GetItem', structure(action, 'Get'))),
  );
  return { Responses };
}

export function forgetTokens(database: Database, nowMs: number): void {
  const tokens = tokensOf(database);
  for (const [token, { expiresAt }] of Array.from(tokens.entries())) {
    if (expiresAt <= nowMs) tokens.set(token, undefined);
  }
}

function actionsOf(input: Input): Input[] {
  const actions = structures(input, 'TransactItems');
  if (actions.length === 0 || actions.length > MAX_ACTIONS) {
    throw invalid(`TransactItems must have between 1 and ${MAX_ACTIONS} members`);
  }
  return actions;
}

function isRepeat(database: Database, input: Input): boolean {
  const token = text(input, 'ClientRequestToken');
  if (token.length > 36) throw invalid('ClientRequestToken must have at most 36 characters');
  const digest = createHash('sha256').update(JSON.stringify(input.TransactItems)).digest('base64');
  const earlier = tokensOf(database).get(token);
  if (!earlier || earlier.expiresAt <= Date.now()) {
    tokensOf(database).set(token, { digest, expiresAt: Date.now() + TOKEN_LIFE_MS });
    return false;
  }
  if (earlier.digest === digest) return true;
  throw new ServiceError(
    'IdempotentParameterMismatchException',
    'ClientRequestToken was already used for a different request',
  );
}

function prepareAction(database: Database, action: Input): PreparedWrite {
  const [kind, ...others] = Object.keys(action);
  if (others.length === 0 && (kind === 'Put' || kind === 'Update' || kind === 'Delete')) {
    const request = structure(action, kind);
    if (kind === 'Update') text(request, 'UpdateExpression');
    return prepare(database, `${kind}Item`, request);
  }
  if (others.length === 0 && kind === 'ConditionCheck') {
    const request = structure(action, kind);
    text(request, 'ConditionExpression');
    // A check has the fields of a delete.
    return { ...prepare(database, 'DeleteItem', request), apply: () => ({}) };
  }
  throw invalid('Each of TransactItems must be one of ConditionCheck, Put, Update or Delete');
}

function attempt({ refusal, apply }: PreparedWrite): { Code: string; Message?: string } {
  if (refusal) return { Code: 'ConditionalCheckFailed', Message: CONDITION_FAILED, ...refusal };
  try {
    apply();
    return { Code: 'None' };
  } catch (error) {
    if (!isServiceError(error)) throw error;
    return { Code: 'ValidationError', Message: error.message };
  }
}
