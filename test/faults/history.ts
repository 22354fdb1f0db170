// What callers were told and when, in the form that the outside judge in ./judge reads.
import { execFileSync } from 'node:child_process';

import { toolPath } from '../rig/tools.ts';
import type { HeldKey } from './hold-history.ts';

export interface Call {
  readonly op: 'grant' | 'end' | 'add' | 'remove' | 'next';
  readonly from: number;
  /** Absent when it may take effect at any later time, as a call that failed may. */
  readonly until?: number;
  /** An owner, or an entry's id. */
  readonly id?: string;
  /** A token, an amount, or a number of the sequence. */
  readonly number?: number;
  readonly removed?: boolean;
}

export interface Subject {
  readonly model: 'lock' | 'quota' | 'sequence';
  readonly limit?: number;
  readonly calls: Call[];
}

/** By the name of each key. Times are in milliseconds. */
export type History = Record<string, Subject>;

/** Each exclusive ownership is a grant, and an end at any time after its owner could last rely on it. */
export function lockHistory(heldKeys: readonly HeldKey[]): History {
  const history: History = {};
  const exclusive = heldKeys.filter(({ share }) => share === 1);
  const ownerships = Map.groupBy(exclusive, ({ key, owner, token }) => `${key} ${owner} ${token}`);
  for (const holds of ownerships.values()) {
    const { key, owner: id, token, askedAt, grantedAt } = holds[0]!;
    const reliedOn = holds.flatMap(({ promises, endedAt }) =>
      promises.flatMap(({ from, until }) =>
        from < Math.min(until, endedAt) ? Math.min(until, endedAt) : [],
      ),
    );
    const number = Number(token);
    (history[key] ??= { model: 'lock', calls: [] }).calls.push(
      { op: 'grant', id, number, from: askedAt, until: grantedAt },
      { op: 'end', id, number, from: Math.max(askedAt, ...reliedOn) },
    );
  }
  return history;
}

/** Porcupine's objections. A history that it cannot decide in time is one too. */
export function judge(history: History): string[] {
  const input = JSON.stringify(history, (name, value) =>
    (name === 'from' || name === 'until') && value !== undefined ? Math.round(value * 1000) : value,
  );
  const output = execFileSync(toolPath('history-judge'), { input, encoding: 'utf8' });
  const verdicts: Record<string, string> = JSON.parse(output);
  return Object.keys(history)
    .filter((name) => verdicts[name] !== 'Ok')
    .map((name) => `Porcupine: the history of ${name} is ${verdicts[name]}`);
}
