// The real counter code in this process, on the embedded store behind the fault proxy.
import { afterAll, afterEach, beforeAll, expect } from '@jest/globals';
import { getInBatches } from '../../core/batch-read.ts';
import type { CounterKey, CounterPorts, Counters } from '../../core/counters/api.ts';
import { audit } from '../../core/counters/recovery/audit.ts';
import { createCounters } from '../../core/counters/counters.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { chunks } from '../../core/counters/writing/rounds.ts';
import type { CounterDefinition } from '../../core/definitions/types.ts';
import { StoreError } from '../../core/errors.ts';
import { StoreClock } from '../../core/store-clock.ts';
import type { Item, ItemKey } from '../../core/table.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from '../rig/aws.ts';
import { manifest, startStack } from '../rig/stack.ts';

export const MODES = ['Hybrid', 'Strict'] as const;

export const ENTRY = /^quota#.*#\d$/;
export const BEST_EFFORT = /#best-effort$/;

export const times = <T>(count: number, make: (n: number) => T) =>
  Array.from({ length: count }, (_, n) => make(n));

export const admitted = (results: readonly { status: string }[]) =>
  results.filter(({ status }) => status === 'admitted').length;

type Spec = Partial<CounterDefinition>;

export function useSetting() {
  const runtime = nodeRuntime(SILENT);
  const definitions = new Map<string, CounterDefinition>();
  const catalog = {
    counter: async (name: string) => definitions.get(name)!,
    lock: () => Promise.reject(new Error('no Lock is declared')),
  };
  let stack: Awaited<ReturnType<typeof startStack>>;
  let proxied: Store;
  let advancedMs = 0;
  let declared = 0;

  /** Lets a test pass a wait of the protocol without sitting through it. */
  const storeClock = new (class extends StoreClock {
    override now() {
      const { earliest, latest } = stack.direct.storeClock.now();
      return { earliest: earliest + advancedMs, latest: latest + advancedMs };
    }
  })(runtime.clock);

  beforeAll(async () => {
    stack = await startStack({ manifests: manifest('Counter', 'declared') });
    const aws = awsSettings(stack.proxy.endpoint);
    // No request is to time out merely because the machine is busy.
    proxied = connectStore({ name: stack.name, runtime, aws, deadlineMs: 30_000 });
    await stack.direct.syncClock();
  });
  afterEach(async () => {
    await stack.proxy.clearFaults();
    stack.proxy.setRules({});
  });
  afterAll(async () => {
    proxied.close();
    await stack.close();
  });

  const setting = {
    get stack() {
      return stack;
    },
    get proxy() {
      return stack.proxy;
    },
    /** Through the proxy. */
    get ports(): CounterPorts {
      return { runtime, table: proxied.counters, storeClock };
    },
    get direct(): CounterPorts {
      return { runtime, table: stack.direct.counters, storeClock };
    },
    /** On a table that gives 25 items of a batch read, and throttles the rest. */
    get fewAtATime(): CounterPorts {
      const { table } = setting.direct;
      const getMany: typeof table.getMany = (keys) => {
        let units = 25;
        return getInBatches(keys, async (asked) => {
          const served = asked.slice(0, units);
          if (served.length === 0) throw new StoreError('throttled', 'out of read units');
          units -= served.length;
          const items = await table.getMany(served);
          return new Map(served.map((key, at) => [key, items[at]]));
        });
      };
      const small = new Proxy(table, {
        get: (_, name: 'get') => (String(name) === 'getMany' ? getMany : table[name].bind(table)),
      });
      return { ...setting.direct, table: small };
    },

    /** Declares a Counter of the test's own, and gives one of its keys. */
    declare(spec: Spec = {}): CounterKey {
      const name = `counter-${++declared}`;
      const defaults = { type: 'Quota', enforcement: 'Hybrid', overrides: new Map() } as const;
      definitions.set(name, { kind: 'Counter', name, ...defaults, ...spec });
      return { counter: name, key: 'acme' };
    },
    change({ counter }: CounterKey, spec: Spec) {
      definitions.set(counter, { ...definitions.get(counter)!, ...spec });
    },

    /** What one sidecar runs. */
    writer: (ports?: CounterPorts): Counters =>
      createCounters({ ...(ports ?? setting.ports), catalog }),

    /** A few at a time: on a busy machine, the adds of a burst put their windows off, which is more writes. */
    async fill(counters: Counters, of: CounterKey, entries: number) {
      for (const ids of chunks(times(entries, String), 10)) {
        await Promise.all(ids.map((id) => counters.add({ ...of, id })));
      }
    },

    advanceClock(ms: number) {
      advancedMs += ms;
    },

    /** A minute of quiet with no stream, in which only the sweep runs. */
    async sweepForAMinute() {
      for (let sweeps = 0; sweeps < 3; sweeps++) {
        setting.advanceClock(20_000);
        await sweep(setting.direct);
      }
    },

    async counts(of: CounterKey) {
      const { bestEffort, eventual } = await setting.writer(setting.direct).get(of);
      return [Number(bestEffort), Number(eventual)];
    },

    async expectSettlesAt(of: CounterKey, total: number) {
      await setting.sweepForAMinute();
      expect(await setting.counts(of)).toEqual([total, total]);
      expect(await audit(setting.direct, of)).toMatchObject({
        verdict: 'exact',
        total: BigInt(total),
      });
    },

    /** Changes stored attributes, as a person at the console might. */
    async tamper(key: ItemKey, attributes: Item) {
      const { counters } = stack.direct;
      await counters.write({
        op: 'put',
        key,
        item: { ...(await counters.get(key)), ...attributes },
      });
    },
  };
  return setting;
}
