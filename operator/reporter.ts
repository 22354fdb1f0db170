import { isDeepStrictEqual } from 'node:util';
import { API_VERSION } from '../core/manifests/resource.ts';
import type { Log } from '../core/runtime.ts';
import { ignoring, keyOf, NOT_FOUND, type Kube } from './kube.ts';
import {
  conditionOf,
  FINALIZER,
  hasFinalizer,
  objectPath,
  type Condition,
  type Informers,
  type Resource,
  type Status,
} from './resources.ts';
import type { Verdict } from './verdict.ts';

/** The API server's limit on an Event's message. */
const MAX_MESSAGE = 1024;

const TRUE_WHEN = { Ready: 'ready', Reconciling: 'waiting', Stalled: 'stalled' } as const;

/** Writes what the operator has to say on an object, and only what is not there already. */
export class Reporter {
  readonly #kube: Kube;
  readonly #informers: Informers;
  readonly #log: Log;

  constructor(kube: Kube, informers: Informers, log: Log) {
    this.#kube = kube;
    this.#informers = informers;
    this.#log = log;
  }

  /** `resource` is the object that the verdict is about, even if a newer one has come since. */
  async report(resource: Resource, verdict: Verdict, fields: Status = {}): Promise<void> {
    const current = this.#current(resource);
    if (!current) return;
    const observedGeneration = resource.metadata.generation;
    const { state, reason } = verdict;
    const message = verdict.message.slice(0, MAX_MESSAGE);
    const conditions = (['Ready', 'Reconciling', 'Stalled'] as const).map((type): Condition => {
      const status = TRUE_WHEN[type] === state ? 'True' : 'False';
      const old = conditionOf(current, type);
      const lastTransitionTime = old?.status === status ? old.lastTransitionTime : timestamp();
      const shown = type === 'Ready' || status === 'True' ? message : '';
      return { type, status, reason, message: shown, observedGeneration, lastTransitionTime };
    });
    await this.setStatus(resource, { ...fields, observedGeneration, conditions });
    if (conditionOf(current, 'Ready')?.reason === reason) return;
    await this.event(resource, state === 'stalled' ? 'Warning' : 'Normal', reason, message);
  }

  /** A field given as `undefined` is removed. */
  async setStatus(resource: Resource, fields: Status): Promise<void> {
    const current = this.#current(resource);
    const changed = Object.entries(fields).filter(
      ([name, value]) => !isDeepStrictEqual(current?.status?.[name as keyof Status], value),
    );
    if (!current || changed.length === 0) return;
    const status = Object.fromEntries(changed.map(([name, value]) => [name, value ?? null]));
    // The uid keeps the patch away from a new object of the same name.
    await this.#patch(resource, '/status', { metadata: { uid: resource.metadata.uid }, status });
  }

  async setFinalizer(resource: Resource, wanted: boolean): Promise<void> {
    const current = this.#current(resource);
    if (!current || hasFinalizer(current) === wanted) return;
    const { finalizers = [], resourceVersion } = current.metadata;
    const others = finalizers.filter((name) => name !== FINALIZER);
    // A merge patch replaces the whole list, so it must not cross another controller's change.
    const metadata = { resourceVersion, finalizers: wanted ? [...others, FINALIZER] : others };
    await this.#patch(resource, '', { metadata });
  }

  async event(
    resource: Resource,
    type: 'Normal' | 'Warning',
    reason: string,
    message: string,
  ): Promise<void> {
    const { kind, metadata } = resource;
    const { name, namespace, uid } = metadata;
    this.#log[type === 'Warning' ? 'warn' : 'info']({ kind, namespace, name, reason }, message);
    const at = timestamp();
    await this.#kube
      .request('POST', `/api/v1/namespaces/${namespace}/events`, {
        metadata: { generateName: `${kind.toLowerCase()}-` },
        involvedObject: { apiVersion: API_VERSION, kind, name, namespace, uid },
        source: { component: 'tallylock-operator' },
        type,
        reason,
        message,
        count: 1,
        firstTimestamp: at,
        lastTimestamp: at,
      })
      // A namespace that is being deleted takes no Events, and that must not hold it up.
      .catch((error: unknown) => this.#log.debug({ err: error }, 'could not record an Event'));
  }

  #current(resource: Resource): Resource | undefined {
    const current = this.#informers[resource.kind].get(keyOf(resource));
    return current?.metadata.uid === resource.metadata.uid ? current : undefined;
  }

  async #patch(resource: Resource, subresource: string, patch: object): Promise<void> {
    const patched = await this.#kube
      .request<Resource>('PATCH', objectPath(resource) + subresource, patch)
      .catch(ignoring(NOT_FOUND));
    if (patched) this.#informers[resource.kind].remember(patched);
  }
}

/** Whole seconds, as Kubernetes writes its own times. */
function timestamp(): string {
  return new Date().toISOString().replace(/\.\d+Z$/, 'Z');
}
