// This sidecar's current session, started on first need.
import type { LockPorts } from '../ports.ts';
import type { SessionCache } from './session-cache.ts';
import { Session, type SessionListener } from './session.ts';

export class SessionKeeper {
  readonly #ports: LockPorts;
  readonly #sessionCache: SessionCache;
  readonly #listener: SessionListener;
  #latest: Session | undefined;
  #starting: Promise<Session> | undefined;
  #closed = false;

  constructor(ports: LockPorts, sessionCache: SessionCache, listener: SessionListener) {
    this.#ports = ports;
    this.#sessionCache = sessionCache;
    this.#listener = listener;
  }

  get current(): Session | undefined {
    return this.#latest?.alive ? this.#latest : undefined;
  }

  async open(): Promise<Session> {
    return this.current ?? (this.#starting ??= this.#start());
  }

  close(): void {
    this.#closed = true;
    this.#latest?.end();
  }

  async #start(): Promise<Session> {
    this.#latest?.end();
    const session = new Session(this.#ports, this.#sessionCache, this.#listener);
    try {
      await session.start();
      if (this.#closed) session.end();
      return (this.#latest = session);
    } finally {
      this.#starting = undefined;
    }
  }
}
