// What a caller does with its holds: some behave, some overstay, and some vanish.
import { StoreError } from '../../../core/errors.ts';
import type { AcquireRequest, Locks, Validity } from '../../../core/locks/api.ts';
import { call, type Call } from '../world/call.ts';
import { newAsk, obtain, type Holding, type Stage } from './asking.ts';
import { promise, type Hold, type Revocation } from './record.ts';
import { chooseNested, chooseRequest, chooseTtl } from './scenario.ts';

export async function runCaller(stage: Stage): Promise<void> {
  const { world, scenario } = stage;
  const { dice } = world;
  for (let asked = 0; asked < scenario.asksPerCaller; asked++) {
    await world.sleep(dice.spread(scenario.minPaceMs, scenario.paceMs));
    await takeAndUse(stage, chooseRequest(dice, scenario, dice.pick(scenario.locks)), 0);
  }
}

async function takeAndUse(stage: Stage, request: AcquireRequest, depth: number): Promise<void> {
  const { world, scenario } = stage;
  const { dice } = world;
  const { share, minPaceMs, paceMs } = scenario;
  const lock = scenario.locks.find(({ name }) => name === request.lock)!;
  const requestId = dice.chance(share.repeat) ? dice.id(8) : undefined;
  const ask = newAsk(stage, lock, { ...request, requestId }, dice.chance(share.attach));
  const holding = await obtain(stage, ask);
  if (!holding) return;
  const { hold } = holding;

  const alongside: Promise<unknown>[] = [];
  if (dice.chance(share.revoke)) alongside.push(revoke(stage, hold));
  const nested = depth < 2 && dice.chance(0.7 - depth * 0.4) && chooseNested(dice, scenario, hold);
  if (nested) {
    await world.sleep(dice.spread(minPaceMs, paceMs));
    const inner = takeAndUse(stage, { ...nested, owner: ask.request.owner }, depth + 1);
    // Holds end in any order, so the outer one does not always wait.
    if (dice.chance(0.7)) await inner;
    else alongside.push(inner);
  }
  for (let steps = dice.whole(0, 2); steps > 0; steps--) {
    await world.sleep(dice.spread(minPaceMs, paceMs));
    await step(stage, holding);
  }
  if (dice.chance(share.overstay)) {
    await world.sleep(Math.max(0, hold.promisedUntil - world.now) + dice.spread(10, 6_000));
    await step(stage, holding);
  }
  await letGo(stage, holding);
  await Promise.all(alongside);
}

async function step(stage: Stage, holding: Holding): Promise<void> {
  const { dice } = stage.world;
  const { hold } = holding;
  const { key, token } = dice.pick(hold.grants);
  const action = dice.pick(['guard', 'renew', 'check', 'check token']);
  if (action === 'guard') return guardedWrite(stage, holding);
  if (action === 'renew' && !hold.ask.attached) {
    const ttlMs = chooseTtl(dice);
    await question(stage, hold, ['renew', ttlMs], (locks) => locks.renew(hold.name, ttlMs));
    const { lock } = hold.ask;
    const partial = hold.grants.length > 1 || (lock.hierarchical && key.includes('/'));
    if (partial && hold.questions.at(-1)?.answer?.held === false) {
      hold.remainsUntil = Math.max(hold.remainsUntil ?? 0, stage.world.now + (ttlMs ?? lock.ttlMs));
    }
    return;
  }
  // A token stands for a whole ownership, which is this hold only where nothing is nested. The
  // tries of an attached hold nest when they go to different sidecars.
  const alone =
    stage.scenario.nesting === 'none' && !(hold.ask.attached && hold.ask.tries.length > 1);
  const byToken = action === 'check token' && alone;
  const request =
    byToken && hold.grants.length === 1
      ? { lock: hold.ask.lock.name, key, token }
      : { hold: hold.name };
  return question(stage, hold, ['check'], (locks) => locks.check(request));
}

async function question(
  { world, sidecars }: Stage,
  hold: Hold,
  what: unknown[],
  send: (locks: Locks) => Promise<Validity>,
): Promise<void> {
  const sidecar = await sidecars.any();
  const asked: Call<Validity> = { from: world.now, until: Infinity };
  hold.questions.push(asked);
  const answer = await call(sidecar, asked, [hold.ask.name, ...what], send);
  if (answer?.held) promise(hold, sidecar.process, answer.validForMs);
}

/** The app's own transaction, which the store lets through only with the guard's consent. */
function guardedWrite({ world, table }: Stage, { hold, sidecar }: Holding): void {
  try {
    const passed = table.transact(sidecar.service.guard(hold.name)).applied;
    world.note(hold.ask.name, passed ? 'guarded write passes' : 'guarded write is rejected');
    world.reach(passed ? 'guarded write passed' : 'guarded write rejected');
    hold.guardedWrites.push({ at: world.now, passed });
  } catch (error) {
    if (!(error instanceof StoreError && error.fault === 'conflict')) throw error;
  }
}

async function letGo(stage: Stage, holding: Holding): Promise<void> {
  const { world, scenario, sidecars } = stage;
  const { dice } = world;
  const { hold, closeStream } = holding;
  const { name, attached, lock, request } = hold.ask;
  if (dice.chance(attached ? 0.4 : scenario.share.vanish)) {
    world.note(name, attached ? 'closes its stream' : 'vanishes');
    if (attached) hold.letGoAt = world.now;
    return closeStream();
  }
  const writer = lock.permits === 1 && hold.grants.every(({ mode }) => mode === 'exclusive');
  const value = writer && dice.chance(scenario.share.value) ? `by ${name}` : undefined;
  const own = holding.sidecar.process.alive && dice.chance(attached ? 0.85 : 0.5);
  hold.letGoAt = world.now;
  let answer;
  do {
    const sidecar = own && hold.releases.length === 0 ? holding.sidecar : await sidecars.any();
    const release: Hold['releases'][number] = { from: world.now, until: Infinity, value };
    hold.releases.push(release);
    const what = [name, 'release', value ?? ''];
    answer = await call(sidecar, release, what, (locks) => locks.release(hold.name, value));
    if (answer) world.reach(`release: ${answer}`);
  } while (hold.releases.length < 3 && dice.chance(answer ? scenario.share.repeat : 0.5));
  closeStream();
  if (dice.chance(0.2)) guardedWrite(stage, holding);

  if (answer && !attached && request.requestId !== undefined) {
    const sidecar = await sidecars.any();
    hold.echo = { from: world.now, until: Infinity };
    await call(sidecar, hold.echo, [name, 'acquire again'], (locks) => locks.acquire(request));
  }
}

async function revoke({ world, scenario, sidecars, record }: Stage, hold: Hold): Promise<void> {
  const { dice } = world;
  await world.sleep(dice.spread(scenario.minPaceMs, scenario.paceMs));
  const { owner, lock } = hold.ask.request;
  const { key, token } = dice.pick(hold.grants);
  const request = dice.chance(0.7) ? { lock, key, token } : { owner };
  const sidecar = await sidecars.any();
  const revocation: Revocation = { owner, from: world.now, until: Infinity };
  record.revocations.push(revocation);
  const what = ['operator', 'revoke', request];
  const revoked = await call(sidecar, revocation, what, (locks) => locks.revoke(request));
  if (revoked?.length) world.reach('hold revoked');
}
