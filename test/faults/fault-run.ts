// Real sidecar and store processes under faults, with workers whose books must come out exact.
// The seed fixes the faults and the workers' choices, though not how real processes interleave.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { sweep } from '../../core/counters/recovery/sweep.ts';
import { isPassing } from '../../core/errors.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { DYNAMODB_RULES } from '../rig/fault-proxy.ts';
import { startStackOn } from '../rig/stack.ts';
import { startStoreProcess, type StoreProcess } from '../rig/store-process.ts';
import { Dice } from '../simulation/world/dice.ts';
import { Bank } from './bank.ts';
import type { History } from './history.ts';
import { LOCK_MANIFESTS, lockWorkload } from './lock-workload.ts';
import { Nemesis } from './nemesis.ts';
import { NUMBER_MANIFESTS, numberWorkload } from './number-workload.ts';
import { QUOTA_MANIFESTS, quotaWorkload } from './quota-workload.ts';
import { Scene } from './scene.ts';

/** Once the faults have ended, everything must clear within this. */
const SETTLE_MS = 150_000;

export interface RunOptions {
  readonly seed: number;
  /** Of the faults. Starting and settling come on top. */
  readonly durationMs: number;
}

export interface Report {
  readonly counts: Record<string, number>;
  readonly violations: readonly string[];
  readonly history: History;
}

export async function faultRun(options: RunOptions): Promise<Report> {
  const dataDir = await mkdtemp(join(tmpdir(), 'tallylock-faults-'));
  try {
    const store = await startStoreProcess(dataDir);
    const stack = await startStackOn(store, {
      manifests: [...LOCK_MANIFESTS, ...QUOTA_MANIFESTS, ...NUMBER_MANIFESTS],
      proxy: { history: false, rules: DYNAMODB_RULES },
    });
    const scene = new Scene(stack);
    await play(scene, store, options).finally(stack.close);
    const { counts, violations, history } = scene;
    return { counts: Object.fromEntries([...counts].sort()), violations, history };
  } finally {
    await rm(dataDir, { recursive: true });
  }
}

async function play(
  scene: Scene,
  store: StoreProcess,
  { seed, durationMs }: RunOptions,
): Promise<void> {
  const seeds = new Dice(seed);
  const fork = () => new Dice(seeds.whole(0, 2 ** 30));
  const nemesis = new Nemesis(scene, fork(), store, await scene.stack.startStream());
  const bank = new Bank(scene);
  const sweeping = keepSweeping(scene);
  let giveUp: NodeJS.Timeout | undefined;
  try {
    await Promise.all([nemesis.startSidecars(), bank.open()]);
    const locks = lockWorkload(scene, fork(), bank);
    await locks.moveMoney();
    const workloads = [
      locks,
      quotaWorkload(scene, fork(), 'strict'),
      quotaWorkload(scene, fork(), 'hybrid'),
      numberWorkload(scene, fork()),
    ];
    const working = workloads.map(({ work }) =>
      work().catch((error) => scene.require(false, `a worker failed: ${error.stack}`)),
    );
    await nemesis.run(durationMs);
    giveUp = setTimeout(() => (scene.aborted = true), SETTLE_MS);
    scene.stopping = true;
    await Promise.all(working);
    await Promise.all(workloads.map(({ verify }) => verify()));
  } finally {
    clearTimeout(giveUp);
    scene.stopping = scene.aborted = true;
    await sweeping;
    bank.close();
  }
}

/** In a cluster, the operator does this. */
async function keepSweeping(scene: Scene): Promise<void> {
  const { counters: table, storeClock } = scene.stack.direct;
  const ports = { runtime: nodeRuntime(SILENT), table, storeClock };
  while (!scene.aborted) {
    await sweep(ports).catch((error) =>
      scene.require(isPassing(error), `the sweep failed: ${error}`),
    );
    await sleep(500);
  }
}
