// The informer and the real client, against a server that misbehaves as API servers have.
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, test } from '@jest/globals';
import { KubeConfig } from '@kubernetes/client-node';
import { Informer } from '../../operator/informer.ts';
import { connectKube } from '../../operator/kube-client.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { eventually } from '../rig/eventually.ts';

const object = (name: string, version: number) => ({
  metadata: { namespace: 'shop', name, uid: name, resourceVersion: String(version) },
});
const line = (type: string, body: object) => `${JSON.stringify({ type, object: body })}\n`;
const GONE = { kind: 'Status', code: 410, message: 'too old resource version' };

type OnWatch = (response: ServerResponse, nth: number) => unknown;

/** Lists come one object to a page. */
async function following(onWatch: OnWatch, body: (run: Run) => Promise<void>, watchMs = 60_000) {
  const state = { items: [object('a', 1), object('b', 2)], version: 2 };
  const requests: string[] = [];
  const server = createServer((request, response) => {
    const query = new URL(request.url!, 'http://localhost').searchParams;
    if (query.has('watch')) {
      requests.push(`watch ${query.get('resourceVersion')}`);
      return onWatch(response, requests.filter((it) => it !== 'list').length);
    }
    const at = Number(query.get('continue'));
    if (at === 0) requests.push('list');
    const next = at + 1 < state.items.length ? String(at + 1) : '';
    const metadata = { resourceVersion: String(state.version), continue: next };
    return response.end(JSON.stringify({ metadata, items: state.items.slice(at, at + 1) }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const config = new KubeConfig();
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  config.loadFromClusterAndUser(
    { name: 'test', server: url, skipTLSVerify: true },
    { name: 'test' },
  );

  const runtime = nodeRuntime(SILENT);
  const delays: number[] = [];
  const after = (ms: number, call: () => void) => (delays.push(ms), runtime.clock.after(1, call));
  const informer = new Informer(
    { ...runtime, clock: { ...runtime.clock, after } },
    connectKube(config, watchMs),
    '/things',
    () => {},
  );
  const stop = new AbortController();
  const changes: string[] = [];
  informer.subscribe((before, now) => {
    changes.push(`${(now ?? before)?.metadata.name} ${now?.metadata.resourceVersion ?? 'gone'}`);
  }, stop.signal);
  const running = informer.run(stop.signal);
  try {
    await body({ state, requests, changes, delays, informer });
  } finally {
    stop.abort();
    await running;
    server.close();
    server.closeAllConnections();
  }
}

interface Run {
  state: { items: object[]; version: number };
  requests: string[];
  changes: string[];
  delays: number[];
  informer: Informer<ReturnType<typeof object>>;
}

test.concurrent('a watch that ends in good order resumes from its bookmark', () =>
  following(
    (response, nth) => {
      if (nth > 1) return;
      response.write(line('MODIFIED', object('a', 3)) + line('DELETED', object('b', 4)));
      const bookmark = line('BOOKMARK', { metadata: { resourceVersion: '9' } });
      setTimeout(() => response.end(bookmark), 1_200);
    },
    async ({ requests, changes }) => {
      await eventually(() => requests.length === 3);
      expect(requests).toEqual(['list', 'watch 2', 'watch 9']);
      expect(changes).toEqual(['a 1', 'b 2', 'a 3', 'b gone']);
    },
  ),
);

test.concurrent.each<[string, OnWatch]>([
  ['before its headers', () => {}],
  ['after its headers', (response) => response.flushHeaders()],
  ['in the middle of an event', (response) => response.write('{"type":')],
])('a watch that goes silent %s is replaced, and what it missed is found', (_, onWatch) =>
  following(
    onWatch,
    async ({ state, requests, changes }) => {
      await eventually(() => requests.includes('watch 2'));
      Object.assign(state, { items: [object('b', 2), object('c', 7)], version: 7 });
      await eventually(() => requests.includes('watch 7'));
      expect(changes).toEqual(['a 1', 'b 2', 'a gone', 'c 7']);
    },
    200,
  ),
);

test.concurrent.each<[string, OnWatch]>([
  ['410 Gone as an event', (response) => response.end(line('ERROR', GONE))],
  ['410 Gone as a status', (response) => response.writeHead(410).end(JSON.stringify(GONE))],
  ['an empty reply', (response) => response.end()],
  ['a reset', (response) => response.write('{', () => response.destroy())],
  ["a proxy's error page", (response) => response.end('<html>\n')],
])('after %s it lists again, ever more slowly', (_, onWatch) =>
  following(onWatch, async ({ requests, delays }) => {
    await eventually(() => delays.length >= 9);
    expect(requests.slice(0, 4)).toEqual(['list', 'watch 2', 'list', 'watch 2']);
    expect(delays[0]).toBeGreaterThanOrEqual(200);
    expect(Math.max(...delays)).toBeGreaterThan(20_000);
    expect(Math.max(...delays)).toBeLessThanOrEqual(36_000);
  }),
);

test.concurrent('our own write is neither undone by a late event nor revives the dead', () => {
  let watch: ServerResponse | undefined;
  return following(
    (response) => (watch = response),
    async ({ informer, changes }) => {
      await eventually(() => watch !== undefined);
      informer.remember(object('a', 10));
      watch!.write(line('MODIFIED', object('a', 9)) + line('DELETED', object('b', 11)));
      await eventually(() => changes.includes('b gone'));
      informer.remember(object('b', 11));
      expect(informer.list()).toEqual([object('a', 10)]);
    },
  );
});
