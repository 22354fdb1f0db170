import { readdir, readFile, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { getSystemErrorMap } from 'node:util';
import { invalid } from '../core/input.ts';
import { parseManifests, type Manifests, type ManifestSource } from '../core/manifests/files.ts';
import { harmless } from './output.ts';

const MANIFEST_FILE = /^[^.].*\.(ya?ml|json)$/i;

/** It lists manifests and is none, and it needs no `kind` to say so. */
const KUSTOMIZATION = /^kustomization\.ya?ml$/i;

/** The paths are for the message if the sources declare nothing. */
export function manifestsOf(
  sources: readonly ManifestSource[],
  paths: readonly string[],
): Manifests {
  const manifests = parseManifests(sources);
  if (manifests.definitions.length > 0) return manifests;
  const others =
    manifests.skipped.length > 0 ? `, only ${manifests.skipped.slice(0, 5).join(', ')}` : '';
  throw invalid(`found no Lock or Counter in ${paths.map(shown).join(', ')}${others}`);
}

/** Each path is a file, a folder of manifest files, or `-` for standard input. */
export async function readManifestSources(paths: readonly string[]): Promise<ManifestSource[]> {
  const sources: ManifestSource[] = [];
  for (const path of new Set(paths)) sources.push(...(await sourcesAt(path)));
  return sources;
}

async function sourcesAt(path: string): Promise<ManifestSource[]> {
  if (path === '-') return [{ file: shown(path), content: await buffer(process.stdin) }];
  try {
    const files = (await stat(path)).isDirectory() ? await filesIn(path) : [path];
    const sources = [];
    for (const file of files) {
      if (KUSTOMIZATION.test(basename(file))) continue;
      sources.push({ file: shown(file), content: await readFile(file) });
    }
    return sources;
  } catch (error) {
    const { errno = 0, message, path: failed = path } = error as NodeJS.ErrnoException;
    throw invalid(
      `cannot read ${shown(failed)}: ${getSystemErrorMap().get(errno)?.[1] ?? message}`,
    );
  }
}

async function filesIn(folder: string): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true });
  return entries
    .filter((entry) => !entry.isDirectory() && MANIFEST_FILE.test(entry.name))
    .map((entry) => join(folder, entry.name))
    .sort();
}

function shown(path: string): string {
  return path === '-' ? 'standard input' : harmless(path);
}
