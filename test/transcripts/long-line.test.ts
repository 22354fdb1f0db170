// The item takes two waiters here. Those behind them have tickets, which the item does not show.
import { expect, test } from '@jest/globals';
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { itemKey } from '../../core/locks/item/layout.ts';
import { linePartition } from '../../core/locks/item/ticket-items.ts';
import { Transcript } from './lock-transcript.ts';

const WAIT = { waitMs: 600_000 };
const owners = (item: string) => item.match(/[\w-]+ (held|offered|waiting)/g);

test('a ticket moves up when there is room at the front', () =>
  Transcript.play(async (t) => {
    const [a, b] = [await t.sidecar('a', { shortLine: 2 }), await t.sidecar('b', { shortLine: 2 })];
    const ann = await a.take('ann');
    const turns = [];
    for (const owner of ['bob', 'cat', 'dan', 'eve']) {
      turns.push(b.take(owner, WAIT));
      await t.world.sleep(500);
    }
    expect(owners(t.item())).toEqual(['ann held', 'bob waiting', 'cat waiting']);
    const { waiters } = await a.inspect('orders', 'k');
    expect(waiters.map(({ owner }) => owner)).toEqual(['bob', 'cat', 'dan', 'eve']);

    // Bob's grant makes room for one. Dan's own sidecar puts him into the item.
    await a.release(ann.hold);
    await turns[0];
    await t.world.sleep(1_000);
    expect(owners(t.item())).toEqual(['bob held', 'cat waiting', 'dan waiting']);
  }));

test('a ticket passes those of a full group, and a dead one of its own', () =>
  Transcript.play(async (t) => {
    const groupPermits = new Map(Object.entries({ slow: 1, quick: 1 }));
    const lock = async (name: string) => ({ ...LOCK_DEFAULTS, name, permits: 2, groupPermits });
    const ports = { shortLine: 2, catalog: { lock } };
    const [a, b, doomed] = await Promise.all(['a', 'b', 'c'].map((pod) => t.sidecar(pod, ports)));
    const [slow, quick] = ['slow', 'quick'].map((group) => ({ ...WAIT, group, ttlMs: 600_000 }));
    await a.take('slow-0', slow);
    const held = await a.take('quick-0', quick);
    const arrivals = [
      ...[1, 2, 3].map((n) => () => a.take(`slow-${n}`, slow)),
      ...[1, 2].map((n) => () => a.take(`quick-${n}`, quick).then(({ hold }) => a.release(hold))),
      () => doomed.take('dead', quick),
    ];
    for (const arrive of arrivals) {
      void arrive();
      await t.world.sleep(500);
    }
    void b.take('live', quick);
    await t.world.sleep(500);

    doomed.process.kill();
    await a.release(held.hold);
    await t.world.sleep(15_000);
    expect(owners(t.item())).toEqual([
      'slow-0 held',
      'live held',
      'slow-1 waiting',
      'slow-2 waiting',
    ]);
  }));

test('word of tickets that have all left goes once round their sidecars, and does not multiply', () =>
  Transcript.play(async (t) => {
    const sent = [];
    const pods = new Map();
    for (const address of 'abcdefg') {
      const self = { address, secret: 's' };
      const send = (to, message) => sent.push({ to: to.address, message });
      pods.set(address, await t.sidecar(address, { shortLine: 2, peers: { self, send } }));
    }
    const leaving = new AbortController();
    const arrive = async (pod, owner, mode, signal?) => {
      pod.ask(owner, { ...WAIT, mode }, signal).catch(() => undefined);
      await t.world.sleep(200);
    };
    await pods.get('a').take('ann', { mode: 'shared', ttlMs: 600_000 });
    for (const n of [1, 2]) await arrive(pods.get('a'), `front-${n}`, 'exclusive', leaving.signal);
    for (const [name, pod] of pods) await arrive(pod, `reader-${name}`, 'shared', leaving.signal);
    const { items: tickets } = t.table.query({ pk: linePartition('orders', 'k') });
    expect(tickets).toHaveLength(pods.size);
    for (const n of [1, 2]) {
      for (const [name, pod] of pods) await arrive(pod, `writer-${name}${n}`, 'exclusive');
    }
    leaving.abort();
    await t.world.sleep(5_000);

    // By this old list, every reader is due. Each sidecar knows only that its own has left.
    const message = { type: 'next', pk: itemKey('orders', 'k').pk, tickets };
    sent.splice(0, Infinity, { to: 'a', message });
    for (const { to, message } of sent) if (sent.length < 100) pods.get(to).receive(message);
    expect(sent.map(({ to }) => to).sort()).toEqual([...pods.keys()]);
  }));
