import type { Catalog } from '../definitions/types.ts';
import type { Runtime } from '../runtime.ts';
import type { StoreClock } from '../store-clock.ts';
import type { Table } from '../table.ts';
import type { EndReason, Peers } from './api.ts';

export interface LockObserver {
  /** An attached hold ended. */
  holdEnded(lock: string, heldMs: number, reason: EndReason): void;
}

export interface LockPorts {
  readonly runtime: Runtime;
  readonly table: Table;
  /** The same table, by a way on which a heartbeat cannot queue behind other requests. */
  readonly heartbeats: Table;
  readonly storeClock: StoreClock;
  readonly catalog: Catalog;
  readonly peers: Peers;
  /** Shown to whoever asks who holds a key. */
  readonly pod: string;
  /** How long one heartbeat keeps this sidecar's attached holds and waiters alive. */
  readonly sessionTtlMs?: number;
  /** In place of `SHORT_LINE`, so that a simulation of few callers meets long lines. */
  readonly shortLine?: number;
  readonly observer?: LockObserver;
}

export const DEFAULT_SESSION_TTL_MS = 10_000;
