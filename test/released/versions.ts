// The released version and this checkout, as things that a test can start side by side.
import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as currentClient from '../../client/index.ts';
import { CLI, ROOT } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

/** The checkout that `.ci/install-tools released` built. */
export const RELEASED_ROOT = join(dirname(realpathSync(toolPath('tallylock-released'))), '../..');

export interface Version {
  readonly name: 'released' | 'current';
  /** The script of the `tallylock` command. */
  readonly cli: string;
  /** The file of one of its modules, such as `lambdas/count`. */
  module(path: string): string;
  /** Typed as the current one: give the released client only what it had. */
  readonly client: typeof currentClient;
}

export const RELEASED: Version = {
  name: 'released',
  cli: `${RELEASED_ROOT}/dist/cli/main.js`,
  module: (path) => `${RELEASED_ROOT}/dist/${path}.js`,
  client: await import(`${RELEASED_ROOT}/dist/client/index.js`),
};

export const CURRENT: Version = {
  name: 'current',
  cli: CLI,
  module: (path) => `${ROOT}${path}.ts`,
  client: currentClient,
};

export const VERSIONS = [RELEASED, CURRENT];

/** For `describe.each`: each version acts first once, and the other one second. */
export const BOTH_WAYS = [
  { first: RELEASED, second: CURRENT },
  { first: CURRENT, second: RELEASED },
];
