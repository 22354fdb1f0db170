import { setTimeout as sleep } from 'node:timers/promises';
import { DynamoDBClient, TransactWriteItemsCommand } from '@aws-sdk/client-dynamodb';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import * as rig from './lock-rig.ts';

const { acquire, attach, inspect, newKey, release, seconds, take, toMs, untilWaiting } = rig;
const { BUSY, DEADLOCK, GRANTED, LONG, RELEASED, SHARED } = rig;

const GROUPS = { red: 40, green: 40, blue: 20 };
const range = (count: number) => Array.from({ length: count }, (_, at) => at);

describe.each([
  ['with datagrams', false],
  ['with all datagrams lost', true],
])('%s', (_, loseDatagrams) => {
  let stack, sidecars, a, b;
  const at = (index: number) => sidecars[index % sidecars.length];
  const mortal = () => stack.startSidecar({ loseDatagrams, args: ['--session-ttl', '3s'] });

  beforeAll(async () => {
    stack = await startStack({
      proxy: { history: false },
      manifests: [
        manifest('Lock', 'orders', { ttl: '10m' }),
        manifest('Lock', 'invoices', { ttl: '10m' }),
        manifest('Lock', 'pool', { ttl: '10m', permits: 60, groupPermits: { ...GROUPS, pair: 2 } }),
      ],
    });
    sidecars = await Promise.all(range(3).map(() => stack.startSidecar({ loseDatagrams })));
    [a, b] = sidecars;
  });
  afterAll(() => stack.close());

  /** Lines callers up one by one. Each notes its turn and lets go. */
  async function lineUp(key: string, callers: { sidecar; fields? }[]) {
    const [served, turns] = [[], []];
    for (const [place, { sidecar, fields }] of callers.entries()) {
      const turn = (place % 2 ? take : attach)(sidecar, key, { wait: LONG, ...fields });
      turns.push(turn.then((held) => (served.push(place), release(sidecar, held))));
      await untilWaiting(a, key, place + 1);
    }
    return { served, turns };
  }

  it.concurrent('serves 16 waiters in order, and skips a frozen one', async () => {
    const [key, frozen] = [newKey(), await mortal()];
    const first = await take(a, key);
    const { served, turns } = await lineUp(
      key,
      range(17).map((place) => ({ sidecar: place === 5 ? frozen : at(place) })),
    );
    frozen.signal('SIGSTOP');
    await release(a, first);
    await Promise.all(turns.toSpliced(5, 1));
    expect(served).toEqual(range(17).toSpliced(5, 1));
    expect((await inspect(a, key)).unclean).toBeUndefined();
    frozen.signal('SIGCONT');
    expect(await turns[5]).toBe(RELEASED);
  });

  it.concurrent('serves priority first', async () => {
    const key = newKey();
    const first = await take(a, key);
    const callers = [0, 0, 1, 2].map((priority, place) => ({
      sidecar: at(place),
      fields: { priority },
    }));
    const { served, turns } = await lineUp(key, callers);
    await release(a, first);
    await Promise.all(turns);
    expect(served).toEqual([3, 2, 0, 1]);
  });

  it.concurrent(
    'lets a cancelled or timed-out waiter leave, and says who holds the key',
    async () => {
      const key = newKey();
      await take(a, key, { owner: 'holder' });
      const cancelled = rig.stream(b, key, { wait: LONG });
      await untilWaiting(a, key, 1);
      cancelled.cancel();
      await untilWaiting(a, key, 0);
      const refused = await acquire(b, key, { wait: seconds(0.3) });
      expect(refused).toMatchObject({ status: BUSY, holders: [{ owner: 'holder' }] });
      expect(toMs(refused.holders[0].validFor)).toBeGreaterThan(500_000);
      expect((await inspect(a, key)).waiters).toEqual([]);
    },
  );

  it.concurrent('gives a waiter its whole ttl, however long it waited', async () => {
    const key = newKey();
    await take(a, key, { ttl: seconds(4) });
    const held = await take(b, key, { wait: LONG, ttl: seconds(3) });
    expect(toMs(held.validFor)).toBeGreaterThan(1000);
    expect((await acquire(a, key)).status).toBe(BUSY);
  });

  it.concurrent('gets a writer through a constant flow of readers', async () => {
    const key = newKey();
    let [reading, reads, written] = [0, 0, false];
    const readers = range(6).map(async (index) => {
      for (let round = 0; round < 2000 && !written; round++) {
        const held = await take(at(index), key, { mode: SHARED, wait: LONG });
        reading++;
        await sleep(60);
        [reading, reads] = [reading - 1, reads + 1];
        await release(at(index), held);
      }
    });
    await eventually(() => reads > 12);
    const writing = await take(a, key, { wait: LONG });
    expect(reading).toBe(0);
    written = true;
    await release(a, writing);
    await Promise.all(readers);
  });

  it.concurrent.each([2, 5])('breaks a cycle of %i owners with one victim', async (size) => {
    const places = range(size).map((index) => ({
      lock: index % 2 ? 'orders' : 'invoices',
      key: newKey(),
      owner: `cycle-${size}-${index}`,
    }));
    const holds = await Promise.all(
      places.map(({ key, ...fields }, index) => take(at(index), key, fields)),
    );
    const replies = await Promise.all(
      places.map(async ({ owner }, index) => {
        const { lock, key } = places[(index + 1) % size];
        const reply = await acquire(at(index), key, { lock, owner, wait: LONG });
        await release(at(index), holds[index]);
        if (reply.status === GRANTED) await release(at(index), reply);
        return reply;
      }),
    );
    const refused = replies.filter(({ status }) => status !== GRANTED);
    expect(refused.map(({ status }) => status)).toEqual([DEADLOCK]);
    const { cycle } = refused[0];
    expect(cycle.map(({ owner }) => owner).toSorted()).toEqual(places.map(({ owner }) => owner));
    expect(cycle.map(({ blockedBy }) => blockedBy)).toEqual(
      range(size).map((index) => cycle[(index + 1) % size].owner),
    );
  });

  it.concurrent('reports no deadlock where long waits take their keys in order', async () => {
    const keys = range(3).map(newKey);
    const work = async (index: number) => {
      for (let round = 0; round < 3; round++) {
        const holds = [];
        for (const key of keys.toSpliced((index + round) % 3, 1)) {
          holds.push(await take(at(index), key, { owner: `orderly-${index}`, wait: LONG }));
        }
        await sleep(250);
        await Promise.all(holds.map((held) => release(at(index), held)));
      }
    };
    await Promise.all(range(6).map(work));
  });

  it.concurrent("rejects a paused holder's guarded write after a takeover", async () => {
    const [key, paused] = [newKey(), await mortal()];
    const client = new DynamoDBClient(stack.aws);
    const writer = async (sidecar, { hold }) => {
      const { transactItems } = await sidecar.locks.guard({ hold });
      const Put = { TableName: stack.tables.counters, Item: { pk: { S: key }, sk: { S: '-' } } };
      const TransactItems = [...transactItems, { Put }];
      return () => client.send(new TransactWriteItemsCommand({ TransactItems }));
    };
    const oldWrite = await writer(paused, await attach(paused, key));
    await oldWrite();
    paused.signal('SIGSTOP');
    const newWrite = await writer(b, await take(b, key, { wait: LONG }));
    await expect(oldWrite()).rejects.toMatchObject({
      CancellationReasons: [{ Code: 'ConditionalCheckFailed' }, { Code: 'None' }],
    });
    await newWrite();
    client.destroy();
  });

  it.concurrent('has one of three candidates lead, and another after its death', async () => {
    const [key, doomed] = [newKey(), await mortal()];
    const watch = b.locks.watch({ lock: 'orders', key });
    const leaders = () => watch.received.at(-1)?.state.holders.map(({ owner }) => owner);
    await attach(doomed, key, { owner: 'first' });
    const second = rig.stream(a, key, { owner: 'second', wait: LONG });
    await untilWaiting(a, key, 1);
    const third = rig.stream(b, key, { owner: 'third', wait: LONG });
    await untilWaiting(a, key, 2);
    await eventually(() => expect(leaders()).toEqual(['first']));
    expect([...second.received, ...third.received]).toEqual([]);

    await doomed.stop('SIGKILL');
    expect((await second.next()).grants[0].unclean.owner).toBe('first');
    await eventually(() => expect(leaders()).toEqual(['second']));
    expect(third.received).toEqual([]);
    for (const each of [watch, second, third]) each.cancel();
  });

  it('keeps 500 contenders within 60 permits and every group cap', async () => {
    const inside = { all: 0, red: 0, green: 0, blue: 0, pair: 0 };
    const most = { ...inside };
    const served = [];
    // Nobody lets go until the pool has been seen full.
    const full = eventually(() => inside.all >= 60);
    const contend = async (index: number) => {
      const group = index % 50 === 0 ? 'pair' : Object.keys(GROUPS)[Math.floor(index / 3) % 3];
      const held = await take(at(index), 'db', { lock: 'pool', group, wait: seconds(100) });
      served.push(group);
      for (const name of ['all', group]) most[name] = Math.max(most[name], ++inside[name]);
      await full;
      await sleep(20);
      for (const name of ['all', group]) inside[name]--;
      expect(await release(at(index), held)).toBe(RELEASED);
    };
    await Promise.all(range(500).map(contend));
    expect(most.all).toBe(60);
    for (const [group, cap] of Object.entries({ ...GROUPS, pair: 2 })) {
      expect(most[group]).toBeLessThanOrEqual(cap);
    }
    expect(served.slice(0, 400).filter((group) => group === 'pair').length).toBeGreaterThan(4);
  }, 120_000);
});
