// Files of manifests, as `apply` and `dev` take them: all are read, or none is.
import type { Definition } from '../definitions/types.ts';
import { quote } from '../errors.ts';
import { invalid } from '../input.ts';
import { isMapping } from './fields.ts';
import { SPECS } from './schema.ts';
import { slipIn } from './slips.ts';
import { closestName } from './spelling.ts';
import { readYaml, YamlError, type WrittenEntry, type YamlDocument } from './yaml.ts';
import { describeProblem, GROUP, ManifestError, parseManifest } from './resource.ts';
import { encodeDefinition, type DefinitionId } from '../definitions/stored.ts';

const MAX_PROBLEMS_SHOWN = 20;

export interface ManifestSource {
  /** For messages. */
  readonly file: string;
  readonly content: string | Uint8Array;
}

export interface Manifests {
  readonly definitions: readonly Definition[];
  /** Objects that give no definition, such as `Deployment "web" (apps/v1)`. */
  readonly skipped: readonly string[];
  /** The file and line that declare a definition. */
  placeOf(id: DefinitionId): string | undefined;
}

interface Located {
  readonly object: unknown;
  readonly file: string;
  place(path?: readonly string[]): string;
  entries(): WrittenEntry[];
}

/** Throws one error that lists the problems of every file, each with its object and field. */
export function parseManifests(sources: readonly ManifestSource[]): Manifests {
  const declared = new Map<string, { definition: Definition; place: string }>();
  const skipped: string[] = [];
  const problems: string[] = [];

  function take({ object, file, place, entries }: Located): void {
    if (!isMapping(object)) {
      problems.push(`${place()}: expected a manifest with apiVersion, kind and metadata`);
      return;
    }
    const title = titleOf(object);
    const isOurs = !isForeign(object);
    // The schema would only report what such a slip has led to.
    const slips = (isOurs ? entries() : []).flatMap((entry, at, all) => {
      // In 2,500,000 only the last piece knows the whole number.
      const goesOn = !entry.hasColon && all[at + 1]?.hasColon === false;
      const slip = goesOn || isFromServer(entry) ? undefined : slipIn(entry, object);
      return slip ? `${file}:${entry.line}: ${title}: ${slip}` : [];
    });
    for (const slip of slips) problems.push(slip);
    if (slips.length > 0) return;
    if (object.kind === 'List') {
      problems.push(`${place()}: ${title}: items: is missing`);
      return;
    }
    try {
      const definition = isOurs ? parseManifest(object) : undefined;
      if (!definition) {
        skipped.push(`${title} (${word(object.apiVersion)})`);
        return;
      }
      const earlier = declared.get(idOf(definition));
      if (!earlier) declared.set(idOf(definition), { definition, place: place() });
      else if (encodeDefinition(earlier.definition) !== encodeDefinition(definition)) {
        problems.push(`${place()}: ${title}: spec: differs from the one at ${earlier.place}`);
      }
    } catch (error) {
      if (!(error instanceof ManifestError)) throw error;
      for (const problem of error.problems) {
        problems.push(`${place(problem.path)}: ${title}: ${describeProblem(problem)}`);
      }
    }
  }

  for (const { file, content } of sources) {
    try {
      for (const document of readYaml(content)) objectsOf(file, document).forEach(take);
    } catch (error) {
      if (!(error instanceof YamlError)) throw error;
      problems.push(`${file}:${error.line}: ${error.message}`);
    }
  }

  if (problems.length > 0) {
    const more = problems.splice(MAX_PROBLEMS_SHOWN).length;
    throw invalid([...problems, ...(more > 0 ? [`and ${more} more`] : [])].join('\n'));
  }
  return {
    definitions: [...declared.values()].map(({ definition }) => definition),
    skipped,
    placeOf: (id) => declared.get(idOf(id))?.place,
  };
}

/** The object of a document, or the items of a `List`, `LockList` and the like. */
function objectsOf(
  file: string,
  document: YamlDocument,
  object: unknown = document.value,
  at: readonly string[] = [],
): Located[] {
  if (isMapping(object) && /list$/i.test(String(object.kind)) && 'items' in object) {
    const items: unknown[] = [object.items ?? []].flat();
    return items.flatMap((item, index) =>
      objectsOf(file, document, item ?? null, [...at, 'items', String(index)]),
    );
  }
  const place = (path: readonly string[] = []): string =>
    `${file}:${document.lineOf([...at, ...path])}`;
  return [{ object, file, place, entries: () => document.entriesAt(at) }];
}

// Other projects have a Lock or a Store too. One of our kinds under a group that is close to ours,
// or that no custom resource could have, is a slip, and skipping it would hide that.
function isForeign({ apiVersion, kind }: Record<string, unknown>): boolean {
  if (typeof apiVersion !== 'string' || typeof kind !== 'string') return false;
  const [group = ''] = apiVersion.split('/');
  if (/tal+yl?ock/i.test(apiVersion) || closestName(group, [GROUP])) return false;
  return !closestName(kind, Object.keys(SPECS), 0) || /\..*\//.test(apiVersion);
}

/** `kubectl get` prints these, with keys such as `k:{"type":"Ready"}`. */
function isFromServer({ path: [top, field] }: WrittenEntry): boolean {
  return top === 'status' || field === 'managedFields';
}

function titleOf({ kind, metadata }: Record<string, unknown>): string {
  const name = isMapping(metadata) ? metadata.name : undefined;
  const what = typeof kind === 'string' ? word(kind) : 'object';
  return typeof name === 'string' ? `${what} ${quote(name)}` : what;
}

function word(text: unknown): string {
  return /^[\w./-]{1,80}$/.test(String(text)) ? String(text) : quote(String(text));
}

function idOf({ kind, name }: DefinitionId): string {
  return `${kind}/${name}`;
}
