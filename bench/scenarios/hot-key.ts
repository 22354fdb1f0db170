// What the counter scenarios share: 64 callers on one key, in two apps with a sidecar each.
import { randomUUID } from 'node:crypto';

import type { Counter, CountReport } from '../app/counting.ts';
import type { Bill } from '../bill.ts';
import { sum } from '../figures.ts';
import type { Lab } from '../lab.ts';
import type { Version } from '../sidecar.ts';

/** The counter as the app beside this sidecar reaches it. */
export type Subject = (sidecar: string) => Counter;

export type Extent = { readonly callsPerApp: number } | { readonly durationMs: number };

export async function startHotKey(lab: Lab, version?: Version) {
  const sidecars = await lab.startSidecars(2, version);
  const pods = sidecars.map(({ address }) => ({ address, app: lab.startApp() }));

  async function load(subject: Subject, extent: Extent, key: string = randomUUID()) {
    const size = 'durationMs' in extent ? extent : { calls: extent.callsPerApp };
    const jobs = pods.map(({ app, address }) => ({ app, counter: subject(address) }));
    const isOurs = jobs.some(({ counter }) => 'sidecar' in counter);
    const [reports, bill]: [CountReport[], Bill] = await lab.meter(
      () =>
        Promise.all(
          jobs.map(({ app, counter }) => app.run('count', { ...size, callers: 32, counter, key })),
        ),
      ({ caller }) =>
        isOurs ? sidecars.some(({ name }) => name === caller) : !caller.startsWith('sidecar'),
    );
    const total = (outcome: keyof CountReport) => sum(reports.map((report) => report[outcome]));
    const [admitted, refused, errors] = [total('admitted'), total('refused'), total('errors')];
    const seconds = Math.max(...reports.map(({ elapsedMs }) => elapsedMs)) / 1000;
    return { admitted, refused, errors, seconds, bill, key };
  }

  /** A figure is worth nothing if the counting was wrong. */
  async function verify(subject: Subject, key: string, admitted: number): Promise<void> {
    for (const { app, address } of pods) {
      const { used } = await app.run('used', { counter: subject(address), key });
      if (used !== admitted) throw new Error(`${admitted} were admitted, but the count is ${used}`);
    }
  }

  return { sidecars, load, verify };
}
