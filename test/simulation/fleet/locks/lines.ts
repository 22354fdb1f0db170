// One key, and a line of callers that hold it for 5 ms and come straight back.
import { LOCK_DEFAULTS } from '../../../../core/definitions/types.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { Site } from '../site.ts';
import { Crowd } from './crowd.ts';

const HOLD_MS = 5;
const START_MS = 3_000;
/** Every caller is in line, and the first of them have been served. */
const WARM_UP_MS = 4_000;

async function lineUp(trial: Trial, pods: number, callers: number, waitMs: number) {
  const site = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }] });
  await site.pods.fill(pods);
  const request = () => ({ lock: 'orders', keys: ['order-1042'], waitMs });
  const crowd = new Crowd(trial, site, { callers, holdMs: HOLD_MS, startMs: START_MS, request });
  await trial.world.sleep(WARM_UP_MS);
  return crowd;
}

/** Distant pods hand the key on more slowly, and a lost reply can stop it for two seconds. */
function leastRate({ full, world }: Trial, target: number): number {
  return full ? target : world.faults.calm ? 20 : 1;
}

const mostUnits = ({ full, world }: Trial) => (full ? 8 : world.faults.calm ? 10 : 30);

async function judgeSteadyLine(trial: Trial, crowd: Crowd, ms: number): Promise<void> {
  const { rate, writeUnits, readUnits } = await crowd.watch(ms);
  trial.measure('grants a second', rate, { promise: 'L11', least: leastRate(trial, 50) });
  trial.measure('write units a grant', writeUnits, { promise: 'L11', most: mostUnits(trial) });
  trial.measure('read units a grant', readUnits);
  crowd.checkSafety();
  crowd.checkOrder();
}

export const shortLine: Scenario = {
  name: 'short-line',
  async run(trial) {
    const crowd = await lineUp(trial, trial.size(3, 4), trial.size(3, 16), 600_000);
    await judgeSteadyLine(trial, crowd, 10_000);
  },
};

export const longLine: Scenario = {
  name: 'long-line',
  async run(trial) {
    const pods = trial.full ? 200 : trial.size(3, 500);
    const crowd = await lineUp(trial, pods, trial.size(100, 1_000), 600_000);
    await judgeSteadyLine(trial, crowd, trial.full ? 30_000 : 8_000);
  },
};

/** More callers than can be served within their wait, so that most time out and come again. */
export const impatientLine: Scenario = {
  name: 'impatient-line',
  async run(trial) {
    const callers = trial.size(200, 1_000);
    const crowd = await lineUp(trial, trial.size(3, 200), callers, 5 * callers);
    const spells = [];
    while (spells.length < (trial.full ? 6 : 1)) spells.push(await crowd.watch(10_000));
    trial.measure('grants a second, worst 10 s', Math.min(...spells.map(({ rate }) => rate)), {
      promise: 'L11',
      least: leastRate(trial, 25),
    });
    trial.measure('write units a grant', spells.at(-1)!.writeUnits);
    crowd.checkSafety();
    crowd.checkOrder();
  },
};
