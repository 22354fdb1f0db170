// All that a store declares, for people to read.
import { TallylockError } from '../errors.ts';
import { specOf } from '../manifests/spec-of.ts';
import type { PollingCatalog } from './catalog.ts';
import type { DefinitionId } from './stored.ts';

export interface Declared extends DefinitionId {
  readonly spec?: object;
  /** In place of the spec: why this release cannot read it. */
  readonly problem?: string;
}

/** Locks first, each kind by name. */
export async function listDefinitions(catalog: PollingCatalog): Promise<Declared[]> {
  await catalog.refresh();
  const declared = (['Lock', 'Counter'] as const).flatMap((kind) =>
    catalog.names(kind).map(async (name) => {
      try {
        const definition = await (kind === 'Lock' ? catalog.lock(name) : catalog.counter(name));
        return { kind, name, spec: specOf(definition) };
      } catch (error) {
        if (!(error instanceof TallylockError)) throw error;
        return { kind, name, problem: error.message };
      }
    }),
  );
  return Promise.all(declared);
}
