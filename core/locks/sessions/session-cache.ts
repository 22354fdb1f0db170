// What this sidecar knows of the sessions that claims point at.
import type { LockDefinition } from '../../definitions/types.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { Item } from '../../table.ts';
import type { Peer } from '../api.ts';
import { hedged } from '../pacing.ts';
import type { LockPorts } from '../ports.ts';
import { decodeSession, missingSession, sessionKey, type SessionRecord } from './session-item.ts';
import { SHORT_LINE } from '../limits.ts';
import { PRESENCE_MS, type Claim, type Facts, type SessionFacts } from '../rules/state.ts';

const MAX_SESSIONS = 4096;

interface Entry extends SessionRecord {
  readonly dead: boolean;
  /** Monotonic. */
  presentUntil: number;
}

export class SessionCache {
  readonly #ports: LockPorts;
  readonly #entries = new Map<string, Entry>();
  readonly #reads = new Map<string, Promise<unknown>>();

  constructor(ports: LockPorts) {
    this.#ports = ports;
  }

  /** A watch or a waiter can outlast its definition, so `known` only serves for a deleted Lock. */
  facts(known: LockDefinition): Facts {
    const definition = this.#ports.catalog.knownLock?.(known.name) ?? known;
    const at = this.#ports.runtime.clock.now();
    const now = this.#ports.storeClock.now();
    const session = (id: string): SessionFacts => {
      const entry = this.#entries.get(id);
      if (!entry) return { until: now.latest, dead: false, present: false, pod: '' };
      return { ...entry, present: at < entry.presentUntil };
    };
    return { now, definition, shortLine: this.#ports.shortLine ?? SHORT_LINE, session };
  }

  knows(session: string | undefined): boolean {
    return session === undefined || this.#entries.has(session);
  }

  peer(session: string): Peer | undefined {
    return this.#entries.get(session)?.peer;
  }

  /** The sessions behind these claims that are not known to last until `horizon`. */
  unverified(claims: Iterable<Pick<Claim, 'session'>>, horizon: number): string[] {
    const sessions = new Set<string>();
    for (const { session } of claims) {
      if (session === undefined) continue;
      const entry = this.#entries.get(session);
      if (!entry || (!entry.dead && entry.until < horizon)) sessions.add(session);
    }
    return [...sessions];
  }

  /** Reads those heartbeats, sharing reads that are already under way. `hedge`: a long line waits. */
  async learn(sessions: readonly string[], hedge = false): Promise<void> {
    const { clock } = this.#ports.runtime;
    for (const session of sessions.filter((each) => !this.#reads.has(each))) {
      const forget = (): unknown => this.#reads.delete(session);
      const read = (): Promise<unknown> => this.read(session);
      this.#reads.set(session, (hedge ? hedged(clock, read) : read()).finally(forget));
    }
    await Promise.all(sessions.map((session) => this.#reads.get(session)));
  }

  /** Reads the heartbeats of tickets in turn until one is alive, and says whether one is. */
  async learnFirstLive(sessions: readonly string[], horizon: number): Promise<boolean> {
    for (const session of sessions) {
      await this.learn(this.unverified([{ session }], horizon), true);
      if (!this.#entries.get(session)?.dead) return true;
    }
    return false;
  }

  /** The heartbeat item, unless the session is dead. */
  async read(session: string): Promise<Item | undefined> {
    // Time first, heartbeat second. A beat that this read misses is acknowledged after this time,
    // so past its sender's own deadline, and the sender counts that as loss.
    const { earliest } = this.#ports.storeClock.now();
    const item = await this.#ports.table.get(sessionKey(session));
    const record = item ? decodeSession(item) : missingSession(earliest);
    const dead = record.until + MARGIN_MS < earliest;
    return this.record(session, record, dead).dead ? undefined : item;
  }

  record(session: string, record: SessionRecord, dead = false): Entry {
    const known = this.#entries.get(session);
    if (known?.dead) return known;
    const until = Math.max(record.until, known?.until ?? 0);
    const entry = { ...record, until, dead, presentUntil: known?.presentUntil ?? -Infinity };
    this.#entries.delete(session);
    this.#entries.set(session, entry);
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= MAX_SESSIONS) break;
      this.#entries.delete(oldest);
    }
    return entry;
  }

  /** `until` is monotonic. */
  markPresent(session: string, until = this.#ports.runtime.clock.now() + PRESENCE_MS): void {
    const entry = this.#entries.get(session);
    if (entry) entry.presentUntil = until;
  }
}
