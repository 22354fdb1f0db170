// Uses the client and the test fixture from a project that has installed a tarball.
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

// No cast: the client's type has nothing private, which a fake could not have.
const unused = (): never => {
  throw new Error('not faked');
};
const methods = <T,>(real: T) => real as { [Name in keyof T]: T[Name] };
export const fake: Tallylock = {
  ...methods(tallylock),
  locks: { ...methods(tallylock.locks), inspect: unused },
  counters: { ...methods(tallylock.counters), next: async () => 7 },
  tryLock: async () => undefined,
};

void main();
`;

const TEST = `
import { LockLostError, Tallylock } from 'tallylock/client';
import { startTallylock } from 'tallylock/testing';

async function main(): Promise<void> {
  await using testing = await startTallylock({ manifests: { kind: 'Lock', metadata: { name: 'a' } } });
  const work = () => testing.lose('a', 'k');
  const error = await testing.client.withLock('a', 'k', work).catch((e: unknown) => e);
  await testing.reset();
  const { unclean } = await testing.client.locks.inspect('a', 'k');
  console.log(testing.client instanceof Tallylock, error instanceof LockLostError, unclean);
}

void main();
`;

const SETUPS = [
  { file: 'main.mts', module: 'nodenext', experimentalDecorators: false },
  { file: 'main.cts', module: 'node16', experimentalDecorators: true },
];

/** `grpcAddress` is that of a `tallylock dev` with the example manifests. */
export function checkInstalledClient(
  projectDir: string,
  grpcAddress: string,
  name = 'tallylock/client',
): Promise<void> {
  const program = PROGRAM.replace('tallylock/client', name);
  return check(join(projectDir, 'client'), program, '2 true\n', { TALLYLOCK_ADDRESS: grpcAddress });
}

export function checkInstalledTesting(projectDir: string): Promise<void> {
  return check(join(projectDir, 'testing'), TEST, 'true true undefined\n', {});
}

async function check(folder: string, program: string, stdout: string, env: Record<string, string>) {
  for (const [index, { file, ...options }] of SETUPS.entries()) {
    const cwd = `${folder}-${index}`;
    const compilerOptions = {
      ...options,
      strict: true,
      target: 'es2022',
      types: ['node'],
      typeRoots: [`${ROOT}node_modules/@types`],
    };
    mkdirSync(cwd);
    writeFileSync(join(cwd, file), program);
    writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: [file] }));
    const compiled = await startProcess(`${ROOT}node_modules/.bin/tsc`, [], { cwd }).exited;
    expect(compiled).toMatchObject({ code: 0, stdout: '' });

    const ran = await startProcess('node', [file.replace(/ts$/, 'js')], { cwd, env }).exited;
    expect(ran).toMatchObject({ code: 0, stdout, stderr: '' });
  }
}
