// One heartbeat keeps all of a sidecar's attached holds and waiters alive. A session that misses
// its deadline is over for good; the next need starts another.
import { retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import { DRIFT } from '../../store-clock.ts';
import { pauseMs } from '../pacing.ts';
import { DEFAULT_SESSION_TTL_MS, type LockPorts } from '../ports.ts';
import type { SessionCache } from './session-cache.ts';
import { beatWrite, notificationsOn, type Notification } from './session-item.ts';

/** An unused session beats on this long, so that a steady trickle of holds shares one. */
const LINGER_MS = 30_000;
const NOTIFICATIONS_PER_BEAT = 64;

export interface SessionListener {
  renewed(session: Session): void;
  lost(session: Session): void;
  /** The notification stays on the item until this settles. */
  notified(notification: Notification): Promise<void>;
}

export class Session {
  readonly id: string;
  readonly #ports: LockPorts;
  readonly #sessionCache: SessionCache;
  readonly #ttlMs: number;
  readonly #listener: SessionListener;
  readonly #notifications = new Map<string, { notification: Notification; handled: boolean }>();
  /** Monotonic. */
  #deadline = Infinity;
  #beatAt = -Infinity;
  #endBy = Infinity;
  /** Store time: the latest end that any beat may have stored. */
  #storedUntil = 0;
  /** How many beats the item has counted. */
  #beats = 0;
  #over = false;
  #users = 0;
  #usedAt = 0;
  #pause = new AbortController();
  #cancelAlarm: () => void = () => undefined;

  constructor(ports: LockPorts, sessionCache: SessionCache, listener: SessionListener) {
    this.id = ports.runtime.random.id(12);
    this.#ports = ports;
    this.#sessionCache = sessionCache;
    this.#ttlMs = ports.sessionTtlMs ?? DEFAULT_SESSION_TTL_MS;
    this.#listener = listener;
  }

  /** Judged by the clock, because after a pause the alarm may not have rung yet. */
  get alive(): boolean {
    return !this.#over && this.#ports.runtime.clock.now() < this.#deadline;
  }

  get deadline(): number {
    return this.#deadline;
  }

  get storedUntil(): number {
    return this.#storedUntil;
  }

  /** From now on, no beat promises anything past this monotonic time. */
  endBy(deadline: number): void {
    this.#endBy = deadline;
  }

  /** No claim may point at the session before this resolves: a missing heartbeat reads as dead. */
  async start(): Promise<void> {
    const { runtime } = this.#ports;
    await retry(runtime, () => this.#beat());
    this.#usedAt = runtime.clock.now();
    void this.#keepBeating();
  }

  /** Keeps the session beating until the returned function is called. */
  use(): () => void {
    this.#users++;
    return () => {
      this.#users--;
      this.#usedAt = this.#ports.runtime.clock.now();
    };
  }

  /** Acts on a notification from this same sidecar, which need not pass through the store. */
  handle(notification: Notification): Promise<void> {
    return this.#listener.notified(notification);
  }

  beatNow(): void {
    this.#pause.abort();
  }

  end(): void {
    if (this.#over) return;
    this.#over = true;
    this.#cancelAlarm();
    this.#pause.abort();
    this.#sessionCache.markPresent(this.id, -Infinity);
    this.#listener.lost(this);
  }

  async #keepBeating(): Promise<void> {
    const { runtime } = this.#ports;
    for (let failures = 0, retryMs = 0; this.alive;) {
      const dueMs = this.#beatAt + this.#ttlMs / 3 - runtime.clock.now();
      const delayMs = failures > 0 ? retryMs : Math.max(0, dueMs);
      await sleep(runtime.clock, delayMs, this.#pause.signal);
      this.#pause = new AbortController();
      const idle = this.#users === 0 && runtime.clock.now() - this.#usedAt > LINGER_MS;
      if (idle || !this.alive) break;
      try {
        await this.#beat();
        failures = 0;
      } catch (error) {
        if (++failures === 1) runtime.log.warn({ err: error }, 'heartbeat failed; trying again');
        retryMs = pauseMs(runtime, error, failures, true);
      }
    }
    this.end();
  }

  async #beat(): Promise<void> {
    const { runtime, storeClock, heartbeats, peers, pod } = this.#ports;
    const sentAt = runtime.clock.now();
    const ttlMs = Math.ceil(Math.min(this.#ttlMs, this.#endBy - sentAt));
    // `latest` falls as the estimate narrows. The ends must rise, or this beat is refused as late.
    this.#storedUntil = Math.max(this.#storedUntil + 1, storeClock.now().latest + ttlMs);
    const record = { until: this.#storedUntil, pod, peer: peers.self };
    const handled = [...this.#notifications]
      .filter(([, { handled }]) => handled)
      .slice(0, NOTIFICATIONS_PER_BEAT);
    const notifications = handled.map(([, { notification }]) => notification);
    const write = beatWrite(
      this.id,
      this.#beats,
      record,
      notifications,
      this.#notifications.size - notifications.length,
    );
    // Refused, it met a restore, or a heartbeat that already lasts longer, which serves as well.
    const { applied, item } = await heartbeats.write(write);
    // Acknowledged late, it may have landed after a contender judged the session dead.
    if (!this.alive) return;
    const beats = Number(item?.beats ?? 0);
    if (beats < this.#beats) {
      // The table has lost some of this session's claims, and may have got back some that ended.
      runtime.log.warn(
        {},
        'the locks table went back in time, as in a restore; attached holds end',
      );
      return this.end();
    }
    this.#beats = beats;

    const deadline = sentAt + ttlMs * (1 - DRIFT);
    this.#deadline = this.#beatAt === -Infinity ? deadline : Math.max(this.#deadline, deadline);
    this.#beatAt = sentAt;
    this.#cancelAlarm();
    this.#cancelAlarm = runtime.clock.after(this.#deadline - runtime.clock.now(), () => this.end());
    this.#sessionCache.record(this.id, record);
    this.#sessionCache.markPresent(this.id, this.#deadline);
    this.#listener.renewed(this);

    if (applied) for (const [name] of handled) this.#notifications.delete(name);
    if (applied && handled.length === NOTIFICATIONS_PER_BEAT) this.beatNow();
    for (const notification of item ? notificationsOn(item) : []) this.#take(notification);
  }

  #take(notification: Notification): void {
    const name = `${notification.kind} ${notification.id}`;
    if (this.#notifications.has(name)) return;
    const entry = { notification, handled: false };
    this.#notifications.set(name, entry);
    this.#listener.notified(notification).then(
      () => {
        entry.handled = true;
        this.beatNow();
      },
      // The next beat finds the notification again.
      () => this.#notifications.delete(name),
    );
  }
}
