// One run of a Quota: callers work through faults, the faults stop, and the counts must come right.
import type { Counters } from '../../../core/counters/api.ts';
import { call } from '../world/call.ts';
import { Background } from './background.ts';
import { act } from './calls.ts';
import type { EntryCall } from './check-entries.ts';
import { checkQuota, type Snapshot } from './check-quota.ts';
import { readLedger } from './ledger.ts';
import { COUNTER, MAX_RESERVATION_MS } from './scenario.ts';
import { runCallers, type Stage } from './stage.ts';

const AGREE_WITHIN_MS = 60_000;
const OUTAGE_MS = 25 * 3_600_000;

export async function runQuota(stage: Stage): Promise<void> {
  const { world, scenario, table, sidecars } = stage;
  const { consumers, paceMs } = scenario;
  const calls: EntryCall[] = [];
  const snapshots: Snapshot[] = [];
  table.listeners.push((changed) => {
    const [ledger, last] = [readLedger(table), snapshots.at(-1)];
    const strictAdd = changed.length > 1 && ledger.present > (last?.present ?? 0);
    snapshots.push({ ...ledger, at: world.now, strictAdd });
  });
  const background = new Background(world, table);
  await background.workers.fill(2);
  if (consumers === 'both' || consumers === 'stream') background.startStream();
  const sweeping = consumers === 'both' || consumers === 'sweep';
  if (sweeping) void background.keepSweeping();

  const callers = runCallers(stage, async () => {
    if (scenario.audits && world.dice.chance(0.1)) await background.audit(true);
    else await act(stage, calls);
  });
  const gapMs = Math.max(100, paceMs);
  await Promise.all([
    sidecars.trouble(callers, gapMs),
    background.workers.trouble(callers, 2 * gapMs),
  ]);
  await world.mend();
  while (calls.some(({ until }) => until === Infinity)) await world.sleep(1_000);

  if (consumers === 'stream') await drainStream(stage, background);
  if (consumers === 'outage') {
    world.reach('outage longer than the stream');
    await Promise.all([sidecars.idle(OUTAGE_MS), background.workers.idle(OUTAGE_MS)]);
    background.trimStream();
  }
  if (!sweeping) void background.keepSweeping();
  await settle(stage, background);
  await readBack(stage, calls);
  checkQuota(world, scenario, calls, snapshots);
}

/** C1 with no sweep to help. */
async function drainStream({ world, table }: Stage, background: Background): Promise<void> {
  const deadline = world.now + 3_600_000;
  while (!background.streamDrained && world.now < deadline) await world.sleep(1_000);
  const { drained, eventual, admitted } = readLedger(table);
  if (background.trimmed || (drained && eventual === admitted)) return;
  const state = drained
    ? `the eventual count is ${eventual}, the entries ${admitted}`
    : 'entries are unfinished';
  world.violate('C1', `the stream has delivered everything, but ${state}`);
}

async function settle({ world, scenario, table }: Stage, background: Background): Promise<void> {
  // A key is not quiet until its last reservation has lapsed.
  const deadline = world.now + AGREE_WITHIN_MS + (scenario.reservations ? MAX_RESERVATION_MS : 0);
  for (;;) {
    const { drained, reservations, eventual, bestEffort, doubt, admitted } = readLedger(table);
    const exact = drained && reservations === 0 && eventual === admitted;
    if (exact && bestEffort === admitted && doubt === 0) return;
    if (world.now >= deadline) {
      const promise = exact ? 'C7' : background.trimmed ? 'C6' : 'C1';
      const found = JSON.stringify({
        bestEffort,
        doubt,
        eventual,
        admitted,
        drained,
        reservations,
      });
      return world.violate(promise, `a minute after the key went quiet: ${found}`);
    }
    await world.sleep(1_000);
  }
}

/** What callers are shown in the end must be what they were told along the way. */
async function readBack({ world, table, sidecars }: Stage, calls: EntryCall[]): Promise<void> {
  const from = world.now;
  const read = async (counters: Counters) => {
    const amounts = new Map<string, number>();
    let pageToken: string | undefined;
    do {
      const page = await counters.list({ ...COUNTER, pageSize: 5, pageToken });
      for (const { id, amount } of page.entries)
        amounts.set(id, (amounts.get(id) ?? 0) + Number(amount));
      pageToken = page.nextPageToken;
    } while (pageToken);
    return { amounts, usage: await counters.get(COUNTER) };
  };
  const found = await call(
    await sidecars.start(),
    { from, until: Infinity },
    ['list and get'],
    read,
  );
  if (!found) return world.violate('errors', 'a read failed after the faults had stopped');
  for (const id of new Set([...found.amounts.keys(), ...calls.map((made) => made.id)])) {
    calls.push({ kind: 'list', id, from, until: world.now, answer: found.amounts.get(id) ?? 0 });
  }
  const listed = [...found.amounts.values()].reduce((sum, amount) => sum + amount, 0);
  if (Number(found.usage.used) !== listed || listed !== readLedger(table).admitted) {
    world.violate('C1', `Get says ${found.usage.used}, and the listed entries come to ${listed}`);
  }
}
