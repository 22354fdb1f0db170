// This sidecar's current session, started on first need.
import type { LockPorts } from '../ports.ts';
import type { Roster } from './roster.ts';
import { Session, type SessionListener } from './session.ts';

export class Sessions {
  readonly #ports: LockPorts;
  readonly #roster: Roster;
  readonly #listener: SessionListener;
  #latest: Session | undefined;
  #starting: Promise<Session> | undefined;
  #closed = false;

  constructor(ports: LockPorts, roster: Roster, listener: SessionListener) {
    this.#ports = ports;
    this.#roster = roster;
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
    const session = new Session(this.#ports, this.#roster, this.#listener);
    try {
      await session.start();
      if (this.#closed) session.end();
      return (this.#latest = session);
    } finally {
      this.#starting = undefined;
    }
  }
}
