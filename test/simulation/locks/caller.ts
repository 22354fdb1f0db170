// What a caller does with its holds: some behave, some overstay, and some vanish.
import { StoreError } from '../../../core/errors.ts';
import type { AcquireRequest, Locks, Validity } from '../../../core/locks/api.ts';
import { call, type Call } from '../world/call.ts';
import { newAsk, obtain, type Holding, type Stage } from './asking.ts';
import { promise, type Hold, type Reopening, type Revocation } from './record.ts';
import { chooseNested, chooseRequest, chooseTtl, MAX_CLOSED_MS } from './scenario.ts';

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
  if (ask.attached && dice.chance(share.disconnect)) {
    await world.sleep(dice.spread(minPaceMs, paceMs));
    cutStream(stage, holding, true);
    // It may not have died, and then finishes its work.
    if (dice.chance(0.5)) return void (await Promise.all(alongside));
    await world.sleep(dice.spread(0.01, 2 * paceMs));
    if (dice.chance(0.3)) await step(stage, holding);
  } else if (dice.chance(share.overstay)) {
    await world.sleep(Math.max(0, hold.promisedUntil - world.now) + dice.spread(10, 6_000));
    await step(stage, holding);
  }
  // Work that the caller set going may come only now, with the hold lost or about to be released.
  const belated = depth === 0 && dice.chance(0.25) && chooseNested(dice, scenario, hold);
  if (belated) {
    const asking = world.sleep(dice.spread(0.01, paceMs));
    alongside.push(
      asking.then(() => takeAndUse(stage, { ...belated, owner: ask.request.owner }, 2)),
    );
  }
  await letGo(stage, holding);
  if (dice.chance(share.reopen)) await reopen(stage, hold);
  await Promise.all(alongside);
}

function cutStream({ world }: Stage, { hold, closeStream }: Holding, broken: boolean): void {
  world.note(hold.ask.name, broken ? 'loses its connection' : 'cancels without a release');
  world.reach(broken ? 'stream broken' : 'stream cancelled under explicitRelease');
  hold.cutAt = Math.min(hold.cutAt, world.now);
  closeStream(broken);
}

const mayWrite = ({ ask, grants }: Hold): boolean =>
  ask.terms.permits === 1 && grants.every(({ mode }) => mode === 'exclusive');

async function publish({ world, sidecars }: Stage, hold: Hold): Promise<void> {
  const sidecar = await sidecars.any();
  const value = `news ${hold.publishes.length + 1} of ${hold.ask.name}`;
  const asked: Hold['publishes'][number] = { from: world.now, until: Infinity, value };
  hold.publishes.push(asked);
  const what = [hold.ask.name, 'publish', value];
  const held = await call(sidecar, asked, what, (locks) => locks.publish(hold.name, value));
  if (held !== undefined) world.reach(held ? 'publish: stored' : 'publish: not held');
}

async function reopen({ world, sidecars, record }: Stage, { ask }: Hold): Promise<void> {
  const [sidecar, key] = [await sidecars.any(), world.dice.pick(ask.request.keys)];
  const asked: Reopening = { from: world.now, until: Infinity, lock: ask.lock, key };
  record.reopenings.push(asked);
  const what = ['operator', 'reopen', key];
  if (await call(sidecar, asked, what, (locks) => locks.reopen(ask.lock.name, key))) {
    world.reach('key reopened');
  }
}

async function step(stage: Stage, holding: Holding): Promise<void> {
  const { dice } = stage.world;
  const { hold } = holding;
  const { key, token } = dice.pick(hold.grants);
  if (mayWrite(hold) && dice.chance(stage.scenario.share.publish)) return publish(stage, hold);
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
  const { name, attached, request } = hold.ask;
  if (hold.cutAt === Infinity && dice.chance(attached ? 0.3 : scenario.share.vanish)) {
    if (attached && request.explicitRelease) return cutStream(stage, holding, false);
    world.note(name, attached ? 'closes its stream' : 'vanishes');
    if (attached) hold.letGoAt = world.now;
    return closeStream();
  }
  const value = mayWrite(hold) && dice.chance(scenario.share.value) ? `by ${name}` : undefined;
  if (dice.chance(scenario.share.close)) {
    const closings = [{ closedForMs: 0 }, { closedForMs: dice.whole(1, MAX_CLOSED_MS) }];
    hold.closing = dice.pick(value ? closings : [...closings, { unused: true }]);
  }
  const own = holding.sidecar.process.alive && dice.chance(attached ? 0.85 : 0.5);
  hold.letGoAt = world.now;
  let answer;
  do {
    const sidecar = own && hold.releases.length === 0 ? holding.sidecar : await sidecars.any();
    const elsewhere = sidecar !== holding.sidecar;
    const release: Hold['releases'][number] = {
      from: world.now,
      until: Infinity,
      value,
      elsewhere,
    };
    hold.releases.push(release);
    const what = [name, 'release', value ?? '', hold.closing ?? ''];
    const send = (locks: Locks) => locks.release(hold.name, value, hold.closing);
    answer = await call(sidecar, release, what, send);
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
