import { sleep, type Runtime } from '../core/runtime.ts';
import { CONFLICT, ignoring, NOT_FOUND, type Kube } from './kube.ts';
import { jittered } from './pacing.ts';

interface Lease {
  readonly metadata: { readonly name: string; readonly resourceVersion?: string };
  readonly spec?: {
    readonly holderIdentity?: string;
    readonly leaseDurationSeconds?: number;
    readonly acquireTime?: string;
    readonly renewTime?: string;
    readonly leaseTransitions?: number;
  };
}

export interface Election {
  readonly runtime: Runtime;
  readonly kube: Kube;
  readonly namespace: string;
  readonly name: string;
  readonly identity: string;
  readonly leaseMs: number;
  /** Starts a term. The signal aborts before any other replica can start one. */
  readonly lead: (term: AbortSignal) => void;
}

/**
 * Campaigns until the signal aborts, then hands the Lease over. A Lease has run out when this
 * process has seen it unchanged for its duration, so the replicas' wall clocks need not agree.
 */
export async function campaign(election: Election, signal: AbortSignal): Promise<void> {
  const { runtime, kube, name, identity, leaseMs } = election;
  const { clock, log } = runtime;
  const leases = `/apis/coordination.k8s.io/v1/namespaces/${election.namespace}/leases`;
  const read = (): Promise<Lease | undefined> =>
    kube.request<Lease>('GET', `${leases}/${name}`).catch(ignoring(NOT_FOUND));
  let seen: { version: string | undefined; at: number } | undefined;
  let term: AbortController | undefined;
  let cancelDeadline = (): void => {};

  function endTerm(): void {
    cancelDeadline();
    if (term) log.info({ identity }, 'no longer the leader');
    term?.abort(new Error('no longer the leader'));
    term = undefined;
  }

  async function claim(): Promise<boolean> {
    const lease = await read();
    const version = lease?.metadata.resourceVersion;
    if (!seen || seen.version !== version) seen = { version, at: clock.now() };
    const holder = lease?.spec?.holderIdentity;
    if (holder && holder !== identity) {
      endTerm();
      const heldForMs = (lease.spec?.leaseDurationSeconds ?? 0) * 1000;
      if (clock.now() - seen.at < heldForMs) return false;
    }
    const now = microTime();
    const transitions = (lease?.spec?.leaseTransitions ?? -1) + 1;
    const spec = {
      ...lease?.spec,
      ...(holder === identity ? {} : { acquireTime: now, leaseTransitions: transitions }),
      holderIdentity: identity,
      leaseDurationSeconds: Math.ceil(leaseMs / 1000),
      renewTime: now,
    };
    const write = lease
      ? kube.request('PUT', `${leases}/${name}`, { ...lease, spec })
      : kube.request('POST', leases, { metadata: { name }, spec });
    return (await write.catch(ignoring(CONFLICT))) !== undefined;
  }

  async function handOver(): Promise<void> {
    const lease = await read();
    if (lease?.spec?.holderIdentity !== identity) return;
    const spec = { ...lease.spec, holderIdentity: '' };
    await kube.request('PUT', `${leases}/${name}`, { ...lease, spec });
  }

  signal.addEventListener('abort', endTerm);
  while (!signal.aborted) {
    // Counted from before the request, and a third short of what the others will wait.
    const deadline = clock.now() + (leaseMs * 2) / 3;
    try {
      if ((await claim()) && clock.now() < deadline && !signal.aborted) {
        cancelDeadline();
        cancelDeadline = clock.after(deadline - clock.now(), endTerm);
        if (!term) {
          log.info({ identity }, 'became the leader');
          term = new AbortController();
          election.lead(term.signal);
        }
      }
    } catch (error) {
      log.warn({ err: error }, 'could not claim the Lease');
    }
    await sleep(clock, jittered(runtime, leaseMs / 7), signal);
  }
  await handOver().catch((error: unknown) => log.warn({ err: error }, 'could not free the Lease'));
}

/** The API server refuses a Lease time without six fractional digits. */
function microTime(): string {
  return new Date().toISOString().replace('Z', '000Z');
}
