// Follows the manifests of `tallylock dev` as they are edited.
import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Definition } from '../../core/definitions/types.ts';
import type { Log } from '../../core/runtime.ts';
import { manifestsOf, readManifestSources } from '../manifest-files.ts';
import type { ManifestSource } from '../../core/manifests/files.ts';

/** Polling also follows editors that save by renaming, and folders that a container has mounted. */
const POLL_MS = 400;

export interface Reloading {
  readonly paths: readonly string[];
  /** What was read at the start. */
  readonly sources: readonly ManifestSource[];
  readonly declare: (definitions: readonly Definition[]) => Promise<void>;
  readonly log: Log;
}

/** Runs until the signal aborts. An edit that is wrong changes nothing. */
export async function followManifests(
  { paths, sources, declare, log }: Reloading,
  signal: AbortSignal,
): Promise<void> {
  if (!(await canReadAgain(paths))) return;
  let seen = contentOf(sources);
  let handled = seen;
  while (await sleep(POLL_MS, true, { signal }).catch(() => false)) {
    const read = await readManifestSources(paths).catch((error: Error) => error);
    const earlier = seen;
    seen = read instanceof Error ? read.message : contentOf(read);
    // A file that is half written may be valid, and lack its limit. So it must be the same twice.
    if (seen !== earlier || seen === handled) continue;
    handled = seen;
    try {
      if (read instanceof Error) throw read;
      await declare(manifestsOf(read, paths).definitions);
      log.info({}, 'manifests reloaded');
    } catch (error) {
      log.error({ cause: (error as Error).message }, 'keeping the last good manifests');
    }
  }
}

/** Standard input, and a pipe such as `<(kustomize build)`, can be read only once. */
async function canReadAgain(paths: readonly string[]): Promise<boolean> {
  const found = await Promise.all(paths.map((path) => stat(path).catch(() => undefined)));
  return found.every((one) => one?.isFile() || one?.isDirectory());
}

function contentOf(sources: readonly ManifestSource[]): string {
  return JSON.stringify(
    sources.map(({ file, content }) => [file, Buffer.from(content).toString('base64')]),
  );
}
