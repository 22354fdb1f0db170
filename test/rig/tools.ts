import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Where .ci/install-tools put an outside tool. A missing one fails the test; it never skips it. */
export function toolPath(name: string): string {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  const path = join(process.env.TALLYLOCK_TOOLS || join(cache, 'tallylock-tools'), 'bin', name);
  if (!existsSync(path)) throw new Error(`${path} is missing; run .ci/install-tools`);
  return path;
}
