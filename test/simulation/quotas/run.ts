import { createCounters } from '../../../core/counters/counters.ts';
import type { Counters } from '../../../core/counters/api.ts';
import { Background } from '../counters/background.ts';
import { MemoryTable } from '../store/memory-table.ts';
import { call } from '../world/call.ts';
import { Fleet } from '../world/fleet.ts';
import { seconds, type World } from '../world/world.ts';
import { Charges } from './charges.ts';
import { Files } from './files.ts';
import { Import, isImported } from './import.ts';
import { readAccounts, type Account } from './ledger.ts';
import { Limits } from './limits.ts';
import { catalogOf, chooseScenario, COUNTER, KEYS, MONTH_END, type Stage } from './stage.ts';

const AGREE_WITHIN_MS = 60_000;

export async function runQuotas(world: World): Promise<void> {
  const stage = await setStage(world);
  const { scenario, table, sidecars } = stage;
  const { dice } = world;
  const limits = new Limits(stage);
  const charges = new Charges(stage, limits);
  const files = new Files(stage, limits);
  const imports = scenario.work === 'import' ? new Import(stage) : undefined;
  watchTable(stage, limits, charges);
  const background = new Background(world, table);
  await background.workers.fill(2);
  if (dice.chance(0.8)) background.startStream();
  void background.keepSweeping();

  const caller = async (): Promise<void> => {
    for (let made = 0; made < scenario.callsPerCaller; made++) {
      await world.sleep(dice.spread(0.1, scenario.paceMs));
      if (dice.chance(0.15)) await limits.set(dice.pick(KEYS));
      else if (dice.chance(0.1)) await changeUnderLoad(stage, limits, charges);
      else if (scenario.work === 'resize' && dice.chance(0.25))
        await raceForRoom(stage, limits, charges);
      else if (scenario.work === 'resize' && dice.chance(0.65)) await files.change();
      else await charges.make();
    }
  };
  const importer = imports?.run(0).then(() => imports.run(1));
  const work = Promise.all([importer, ...Array.from({ length: scenario.callers }, caller)]);
  const gapMs = Math.max(100, scenario.paceMs);
  await Promise.all([sidecars.trouble(work, gapMs), background.workers.trouble(work, 2 * gapMs)]);
  await world.mend();
  if (imports && !world.faults.calm && !(await imports.run(1))) {
    world.violate('errors', 'an import failed after the faults had stopped');
  }

  const accounts = await settle(stage);
  for (const part of [charges, files, imports]) part?.checkEnd(accounts);
  await checkKeys(stage, accounts);
  await limits.checkEnd();
  for (const { pk, expires } of table.items.values()) {
    if (String(pk).includes('@') && !expires) world.violate('period', `${pk} never expires`);
  }
}

async function setStage(world: World): Promise<Stage> {
  const scenario = chooseScenario(world.dice);
  world.note('world', scenario);
  Object.assign(world, { epochMs: MONTH_END - Math.round(scenario.turnsAt) });
  const table = new MemoryTable(world, 'sim-counters');
  const sidecars: Stage['sidecars'] = new Fleet(world, {
    name: 'sidecar',
    table,
    start({ runtime }, connection) {
      const ports = { runtime, table: connection.table(table), storeClock: connection.storeClock };
      return { ...createCounters({ ...ports, catalog: catalogOf(world, scenario) }), ports };
    },
  });
  await sidecars.fill(scenario.sidecars);
  return { world, scenario, table, sidecars };
}

/** A sidecar remembers a key's counts while it has calls on the key, and its limit with them. */
async function changeUnderLoad(
  { world, sidecars }: Stage,
  limits: Limits,
  charges: Charges,
): Promise<void> {
  const sidecar = await sidecars.any();
  const of = { counter: COUNTER, key: world.dice.pick(KEYS) };
  const send = <T>(name: string, work: (counters: Counters) => Promise<T>) =>
    call(sidecar, { from: world.now, until: Infinity }, [name, of.key], work);
  let left = 24;
  const keepBusy = async (): Promise<void> => {
    while (left-- > 0) await send('remove', (counters) => counters.remove({ ...of, id: 'none' }));
  };
  const load = Promise.all([keepBusy(), keepBusy()]);
  await send('get', (counters) => counters.get(of));
  await limits.set(of.key, 'small');
  await charges.make([of.key], sidecar);
  left = 0;
  await load;
}

/** Another call takes all the room just as an AddAll asks for it, and then gives it back. */
async function raceForRoom(
  { world, scenario, sidecars }: Stage,
  limits: Limits,
  charges: Charges,
): Promise<void> {
  const sidecar = await sidecars.any();
  const entry = { counter: COUNTER, key: `team-${limits.demands.length}`, id: 'filler' };
  const send = <T>(name: string, work: (counters: Counters) => Promise<T>) => {
    const demand = { keys: [entry.key], from: world.now, until: Infinity };
    limits.demands.push(demand);
    return call(sidecar, demand, [name, entry.id], work);
  };
  const filling = world
    .sleep(world.dice.spread(1, 30))
    .then(() =>
      send('add', (counters) => counters.add({ ...entry, amount: BigInt(scenario.limit) })),
    );
  await Promise.all([charges.make([`${entry.key}-user`, entry.key]), filling]);
  await send('remove', async (counters) => [await counters.remove(entry)]);
}

function watchTable({ world, table }: Stage, limits: Limits, charges: Charges): void {
  let before = new Map<string, Account>();
  table.listeners.push((changed) => {
    const after = readAccounts(table);
    for (const [name, account] of after) {
      const { bestEffort, present, eventual, counted } = account;
      if (eventual !== counted) {
        world.violate(
          'C1',
          `at ${seconds(world.now)} the eventual count of ${name} was ${eventual}, not ${counted}`,
        );
      }
      if (bestEffort > present) {
        world.violate(
          'C2',
          `at ${seconds(world.now)} ${name} counted ${bestEffort}, and its entries ${present}`,
        );
      }
      if (!changed.some(({ sk }) => isImported(sk))) limits.checkGrowth(before.get(name), account);
    }
    charges.checkAtomic([...after.values()]);
    before = after;
  });
}

async function settle({ world, table }: Stage): Promise<Account[]> {
  for (const deadline = world.now + AGREE_WITHIN_MS; ; await world.sleep(1_000)) {
    const accounts = [...readAccounts(table).values()];
    const wrong = accounts.find(
      ({ drained, bestEffort, eventual, admitted }) =>
        !drained || bestEffort !== admitted || eventual !== admitted,
    );
    if (wrong && world.now < deadline) continue;
    if (wrong) world.violate('C1', `a minute after the keys went quiet: ${JSON.stringify(wrong)}`);
    return accounts;
  }
}

async function checkKeys(
  { world, scenario, sidecars }: Stage,
  accounts: readonly Account[],
): Promise<void> {
  const periods =
    scenario.work === 'month'
      ? { '2027-03': MONTH_END - 1, '2027-04': MONTH_END }
      : { '': undefined };
  // The index lags.
  await world.sleep(10_000);
  const sidecar = await sidecars.start();
  for (const [period, at] of Object.entries(periods)) {
    const read = async (counters: Counters): Promise<string[]> => {
      const found = [];
      let pageToken = '';
      do {
        const page = await counters.listKeys({ counter: COUNTER, at, pageSize: 2, pageToken });
        found.push(...page.keys.flatMap(({ key, used }) => (used > 0n ? `${key} ${used}` : [])));
        pageToken = page.nextPageToken;
      } while (pageToken);
      return found;
    };
    const listed = await call(
      sidecar,
      { from: world.now, until: Infinity },
      ['listKeys', period],
      read,
    );
    const inUse = accounts.filter((account) => account.period === period && account.admitted > 0);
    const expected = inUse.map(({ key, admitted }) => `${key} ${admitted}`).sort();
    if (String(listed) !== String(expected))
      world.violate('keys', `ListKeys gave ${listed}, not ${expected}`);
  }
}
