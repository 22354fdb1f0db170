// What the workers and the nemesis of one fault run share.
import { setTimeout as sleep } from 'node:timers/promises';

import { status } from '@grpc/grpc-js';

import type { Sidecar, Stack } from '../rig/stack.ts';
import type { Dice } from '../simulation/world/dice.ts';
import type { History } from './history.ts';

/** Shorter than a freeze, so that callers give up on a frozen sidecar and repeat the call elsewhere. */
export const CALL = { timeoutMs: 3000 };

/** Any other error is a finding: none of the faults gives cause for it. */
const EXCUSED = [status.UNAVAILABLE, status.DEADLINE_EXCEEDED, status.CANCELLED];

export function nameIn(statuses: Record<string, number>, value: number): string | undefined {
  return Object.keys(statuses).find((name) => statuses[name] === value);
}

export class Scene {
  readonly stack: Stack;
  /** A slot holds a dead sidecar until its successor is ready. */
  readonly sidecars: Sidecar[] = [];
  /** How often each fault and each outcome occurred. */
  readonly counts = new Map<string, number>();
  readonly violations: string[] = [];
  readonly history: History = {};
  /** Workers finish what they are doing, and start nothing new. */
  stopping = false;
  /** Workers give up even on what they are doing. */
  aborted = false;
  readonly #startedAt = performance.now();

  constructor(stack: Stack) {
    this.stack = stack;
  }

  /** All callers live in this process, so their observations share one monotonic clock. */
  now(): number {
    return performance.now() - this.#startedAt;
  }

  count(what: string): void {
    this.counts.set(what, (this.counts.get(what) ?? 0) + 1);
  }

  require(holds: boolean, violation: string): void {
    if (!holds) this.violations.push(`at ${Math.round(this.now())} ms: ${violation}`);
  }

  failed(error: unknown): undefined {
    const { code, message } = error as { code: status; message: string };
    this.require(EXCUSED.includes(code), `a call failed with ${message}`);
    this.count('calls that failed');
    return undefined;
  }

  /** Any but the dead: a call that cannot even connect would put its outcome in doubt for nothing. */
  anySidecar(dice: Dice): Sidecar {
    const living = this.sidecars.filter(
      ({ child }) => (child.signalCode ?? child.exitCode) === null,
    );
    return dice.pick(living.length > 0 ? living : this.sidecars);
  }

  /** One call to any sidecar. Undefined when it failed, and so may or may not have had its effect. */
  attempt<T>(dice: Dice, call: (sidecar: Sidecar) => Promise<T>): Promise<T | undefined> {
    return call(this.anySidecar(dice)).catch((error) => this.failed(error));
  }

  /** Repeats a call, on any sidecar, until one answers. */
  async insist<T>(
    dice: Dice,
    call: (sidecar: Sidecar) => Promise<T>,
    onFailure = () => {},
  ): Promise<T> {
    while (!this.aborted) {
      const reply = await this.attempt(dice, call);
      if (reply !== undefined) return reply;
      onFailure();
      await sleep(50);
    }
    throw new Error('no sidecar answered before the run was given up');
  }

  async repeat(dice: Dice, meanPauseMs: number, step: () => Promise<unknown>): Promise<void> {
    while (!this.stopping) {
      await step();
      await sleep(dice.between(0, 2 * meanPauseMs));
    }
  }
}

export interface Workload {
  /** Resolves once the scene is stopping and every worker has finished. */
  work(): Promise<unknown>;
  /** After the faults and the work have ended, checks what they left. */
  verify(): Promise<void>;
}
