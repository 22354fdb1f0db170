// Uses `tallylock/client` from a project that has installed the tarball.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from '@jest/globals';
import { ROOT, startProcess } from '../rig/processes.ts';

// The same text compiles to `import` as .mts, and to `require` as .cts.
const PROGRAM = `
import { currentHold, LockBusyError, Tallylock, type Hold } from 'tallylock/client';

const tallylock = new Tallylock();

class Orders {
  @tallylock.locked('orders', (id: string) => id)
  async depth(id: string, plus: number): Promise<number> {
    return (currentHold()?.grants[0].depth ?? 0) + plus;
  }
}

async function main(): Promise<void> {
  await using hold: Hold = await tallylock.lock('orders', 'installed');
  const depth: number = await hold.run(() => new Orders().depth('installed', 0));
  const refusal = await tallylock.lock('orders', 'installed', { waitMs: 0 }).catch((e: unknown) => e);
  console.log(depth, refusal instanceof LockBusyError);
}

export function misuse(): void {
  // @ts-expect-error A key is a string, so the types have not decayed to any.
  void tallylock.withLock('orders', 7, () => {});
  class Wrong {
    // @ts-expect-error The key function must fit the method's arguments.
    @tallylock.locked('orders', (id: string) => id)
    async method(id: number): Promise<void> {}
  }
}

void main();
`;

const SETUPS = [
  { file: 'main.mts', module: 'nodenext', experimentalDecorators: false },
  { file: 'main.cts', module: 'node16', experimentalDecorators: true },
];

/** `grpcAddress` is that of a `tallylock dev` with the example manifests. */
export async function checkInstalledClient(projectDir: string, grpcAddress: string): Promise<void> {
  for (const [index, { file, ...options }] of SETUPS.entries()) {
    const cwd = join(projectDir, `client-${index}`);
    const compilerOptions = {
      ...options,
      strict: true,
      target: 'es2022',
      types: ['node'],
      typeRoots: [`${ROOT}node_modules/@types`],
    };
    mkdirSync(cwd);
    writeFileSync(join(cwd, file), PROGRAM);
    writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: [file] }));
    const compiled = await startProcess(`${ROOT}node_modules/.bin/tsc`, [], { cwd }).exited;
    expect(compiled).toMatchObject({ code: 0, stdout: '' });

    const env = { TALLYLOCK_ADDRESS: grpcAddress };
    const ran = await startProcess('node', [file.replace(/ts$/, 'js')], { cwd, env }).exited;
    expect(ran).toMatchObject({ code: 0, stdout: '2 true\n', stderr: '' });
  }
}
