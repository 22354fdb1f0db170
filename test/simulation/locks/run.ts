// One run of the locks: callers work through faults, the faults stop, and every key must open.
import { LOCK_DEFAULTS, type LockDefinition } from '../../../core/definitions/types.ts';
import { MemoryTable } from '../store/memory-table.ts';
import type { World } from '../world/world.ts';
import { attempt, newAsk, type Holding, type Stage } from './asking.ts';
import { runCaller } from './caller.ts';
import { noteValues, runOperator, Specs, watchKey } from './changes.ts';
import { checkAnswers } from './check-answers.ts';
import { checkEnds } from './check-ends.ts';
import { checkExclusion } from './check-exclusion.ts';
import { checkGrants } from './check-grants.ts';
import { checkRestore } from './check-restore.ts';
import { checkWaiting } from './check-waiting.ts';
import { nest, type LockRecord, type Report } from './record.ts';
import { chooseScenario, keysOf, MAX_CLOSED_MS, MAX_TTL_MS } from './scenario.ts';
import { lockSidecars } from './sidecars.ts';

/** A hold here keeps its sidecar's heartbeat going, which an orphan could otherwise ride on. */
const LEADER: LockDefinition = { ...LOCK_DEFAULTS, name: 'leader', maxHoldMs: 0 };

/** The longest TTL and closed period, and time to notice both. */
const CLEARING_MS = MAX_TTL_MS + MAX_CLOSED_MS + 13_000;

/** Longer than a heartbeat goes on after its last hold. */
const LINGER_MS = 40_000;

const DAY_MS = 86_400_000;

export async function runLocks(world: World): Promise<void> {
  const { dice } = world;
  const scenario = chooseScenario(dice, world.faults.calm);
  world.note('world', scenario);
  const table = new MemoryTable(world, 'sim-locks');
  const specs = new Specs(world, scenario);
  const locks = [...scenario.locks, LEADER];
  const sidecars = lockSidecars(
    world,
    table,
    locks,
    scenario.sessionTtlMs,
    specs.seenBy.bind(specs),
  );
  const record: LockRecord = {
    calm: world.faults.calm && !scenario.upheaval,
    disorderly: scenario.nesting === 'disorderly',
    specChanges: scenario.upheaval === 'spec changes',
    asks: [],
    holds: [],
    revocations: [],
    reopenings: [],
    closedForMs: scenario.share.close && MAX_CLOSED_MS,
    values: new Set(),
  };
  const stage = { world, scenario, table, sidecars, specs, record };
  noteValues(stage);

  await round(stage);
  if (scenario.upheaval !== 'restore' && dice.chance(0.12)) {
    // Long enough for TTL to take idle items and, mostly, abandoned ones too.
    await sidecars.idle(dice.pick([2, 40, 40]) * DAY_MS);
    world.resumeFaults();
    await round(stage);
  }
  judge(world, record);
}

async function round(stage: Stage): Promise<void> {
  const { world, scenario, sidecars } = stage;
  await sidecars.fill(scenario.sidecars);
  const leaders = await Promise.all(
    (world.dice.chance(0.5) ? sidecars.serving : []).map((sidecar) => {
      const request = { lock: LEADER.name, keys: [sidecar.process.name] };
      return attempt(stage, newAsk(stage, LEADER, request, true), sidecar);
    }),
  );
  const endWatch = watchKey(stage);
  const callers = Promise.all([
    runOperator(stage),
    ...Array.from({ length: scenario.callers }, () => runCaller(stage)),
    challenge(stage, leaders.find(Boolean)),
  ]);
  await sidecars.trouble(callers, Math.max(300, scenario.paceMs));
  endWatch();
  await world.mend();
  await world.sleep(CLEARING_MS);
  await takeEveryKey(stage);
  await endAll(stage, leaders);
}

/** Keeps trying for a key that hangs on one heartbeat for the whole run. */
async function challenge(stage: Stage, leader: Holding | undefined): Promise<void> {
  const { world, sidecars } = stage;
  if (!leader || sidecars.serving.length < 2 || world.faults.calm) return;
  const request = { lock: LEADER.name, keys: leader.hold.ask.request.keys, ttlMs: 1_000 };
  for (let tries = 0; tries < 12; tries++) {
    await world.sleep(world.dice.between(1_000, 8_000));
    const rivals = sidecars.serving.filter((sidecar) => sidecar !== leader.sidecar);
    if (rivals.length === 0) continue;
    if (await attempt(stage, newAsk(stage, LEADER, request, false), world.dice.pick(rivals)))
      return;
  }
}

async function takeEveryKey(stage: Stage): Promise<void> {
  const { world, scenario, sidecars } = stage;
  const fresh = await sidecars.start();
  for (const lock of scenario.locks) {
    const request = { lock: lock.name, keys: keysOf(scenario, lock), permits: lock.permits };
    const ask = newAsk(stage, lock, request, false);
    const holding = await attempt(stage, ask, fresh);
    if (!holding) {
      world.violate('L4', `${ask.name} was refused, long after all callers and faults had ended`);
    }
  }
  fresh.process.kill();
}

async function endAll(
  { world, sidecars, table }: Stage,
  leaders: (Holding | undefined)[],
): Promise<void> {
  for (const leader of leaders) {
    if (leader) leader.hold.letGoAt = world.now;
    leader?.closeStream();
  }
  await world.sleep(LINGER_MS);
  const before = new Map(table.items);
  await world.sleep(LINGER_MS);
  for (const [id, item] of table.items) {
    if (before.get(id) !== item)
      world.violate('L4', `${item.pk} is still written, with nothing held`);
  }
  for (const { process, service } of sidecars.serving) {
    const { attachedHolds, waiters } = service.stats();
    if (attachedHolds + waiters === 0) continue;
    world.violate('L4', `${process.name} still has ${attachedHolds} holds and ${waiters} waiters`);
  }
}

function judge(world: World, record: LockRecord): void {
  for (const hold of record.holds) {
    for (const { owner, from, until, answer } of record.revocations) {
      // A revoke that failed may still land.
      if (owner !== hold.ask.request.owner || (answer && until < hold.ask.from)) continue;
      hold.revokedAt = Math.min(hold.revokedAt, from);
    }
    // Through faults, a revoke can return before the holder's sidecar has heard of it.
    for (const outer of record.calm ? [] : nest(record, hold, hold.from)) {
      hold.revokedAt = Math.min(hold.revokedAt, outer.revokedAt);
    }
    if (hold.ended) world.reach(`stream ended: ${hold.ended.reason}`);
    if (hold.grants.some(({ depth }) => depth > 1)) world.reach('re-entry');
    if (hold.grants.some(({ unclean }) => unclean)) world.reach('grant after an unclean end');
    if (hold.ask.request.mode === 'shared' && hold.grants[0]?.mode === 'exclusive') {
      world.reach('reader granted exclusive mode');
    }
  }
  const report: Report = (promise, message) => world.violate(promise, message);
  const judged = checkRestore(record, report);
  for (const check of [checkExclusion, checkEnds, checkAnswers]) check(judged, report);
  // These explain what they see by earlier asks, which a restore takes out of the record.
  for (const check of record.restore ? [] : [checkGrants, checkWaiting]) check(record, report);
}
