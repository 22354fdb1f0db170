// How long an owner lasts in an app without OpenTelemetry, under real servers.
import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import { createServer, request as send, type RequestListener } from 'node:http';
import { connect, createServer as createTcpServer } from 'node:net';
import type { AddressInfo, Server, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, test } from '@jest/globals';
import express from 'express';
import fastify from 'fastify';
import { currentOwner, expressOwner, fastifyOwner } from '../../client/index.ts';
import { ownerHeaders, withOwner, withOwnerFrom } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure, useSidecar } from './fixture.ts';

const f = useSidecar(manifest('Lock', 'accounts'));

const cleanups: (() => unknown)[] = [];
afterEach(() => cleanups.splice(0).forEach((cleanup) => cleanup()));

async function listen(server: Server): Promise<number> {
  server.on('connection', (socket) => cleanups.push(() => socket.destroy()));
  cleanups.push(() => server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/** What a timer or a connection that was made here would see, whenever it is asked. */
const leftBehind = () => AsyncResource.bind(() => currentOwner());

type Handler = () => Promise<string>;

function onExpress(middleware, handler: Handler): RequestListener {
  return express()
    .use(middleware, express.json())
    .post('/', async (_, response) => void response.end(await handler()));
}

const SERVERS: Record<string, (handler: Handler) => RequestListener | Promise<RequestListener>> = {
  expressOwner: (handler) => onExpress(expressOwner, handler),
  'withOwnerFrom(headers, next)': (handler) =>
    onExpress((request, _, next) => withOwnerFrom(request.headers, next), handler),
  async fastifyOwner(handler) {
    const app = fastify().addHook('onRequest', fastifyOwner).post('/', handler);
    await app.ready();
    return app.routing;
  },
};

/** The body comes late, so that the handler is reached from the socket's own context. */
function post(port: number, owner: string) {
  const headers = { 'tallylock-owner': owner, 'content-type': 'application/json' };
  const request = send({ host: '127.0.0.1', port, method: 'POST', headers });
  request.on('error', () => {}).flushHeaders();
  void sleep(20).then(() => request.end('{}'));
  const answer = new Promise<string>((resolve) => {
    request.on('response', async (response) => resolve((await response.toArray()).join('')));
  });
  return { request, answer };
}

describe.each(Object.entries(SERVERS))('under %s', (_name, make) => {
  const serve = async (handler: Handler) => listen(createServer(await make(handler)));

  test('each request has its own owner, up to its response', async () => {
    const probes: (() => string | undefined)[] = [];
    const port = await serve(async () => {
      await sleep(10);
      probes.push(leftBehind());
      return String(currentOwner());
    });
    for (const owners of ['abc', 'def']) {
      const answers = await Promise.all([...owners].map((owner) => post(port, owner).answer));
      expect(answers.join('')).toBe(owners);
    }
    await eventually(() =>
      expect(probes.map((probe) => probe())).toEqual(Array(6).fill(undefined)),
    );
  });

  test('the owner ends when the caller has gone without an answer', async () => {
    const reached = Promise.withResolvers<() => string | undefined>();
    const port = await serve(() => new Promise(() => reached.resolve(leftBehind())));
    const { request } = post(port, 'ann');
    const probe = await reached.promise;
    expect(probe()).toBe('ann');
    request.destroy();
    await eventually(() => probe() === undefined);
  });

  test('a connection that an earlier request opened lets no two into one lock', async () => {
    const databasePort = await listen(createTcpServer((socket) => socket.pipe(socket)));
    const callbacks: (() => void)[] = [];
    let pooled: Socket | undefined;
    const query = (callback: () => void) => {
      pooled ??= connect(databasePort, '127.0.0.1')
        .on('error', () => {})
        .on('data', (bytes) => bytes.forEach(() => callbacks.shift()()));
      callbacks.push(callback);
      pooled.write('?');
    };
    const owner = () => f.tallylock.withLock('accounts', 'one', (hold) => sleep(20, hold.owner));
    const port = await serve(() => new Promise((resolve) => query(() => resolve(owner()))));

    expect(await post(port, 'first').answer).toBe('first');
    const owners = await Promise.all([...'abc'].map((each) => post(port, each).answer));
    expect(new Set(['first', ...owners]).size).toBe(4);
  });
});

describe.each([
  ['withOwner', (work) => withOwner('ann', work)],
  ['withOwnerFrom', (work) => withOwnerFrom({ 'tallylock-owner': 'ann' }, work)],
  ['withLock', (work) => f.tallylock.withLock('accounts', 'scope', work, { owner: 'ann' })],
])('%s', (_name, enter) => {
  test.each([
    ['resolves', () => Promise.resolve()],
    ['rejects', () => Promise.reject(new Error('no'))],
    [
      'throws',
      () => {
        throw new Error('no');
      },
    ],
  ])('lends its owner to nobody once its work %s', async (_ending, end) => {
    let probe: () => unknown[];
    const run = async () =>
      enter(() => {
        probe = AsyncResource.bind(() => [currentOwner(), ownerHeaders()['tallylock-owner']]);
        expect(probe()).toEqual(['ann', 'ann']);
        return end();
      });
    await run().catch((error) => expect(error.message).toBe('no'));
    expect(probe()).toEqual([undefined, undefined]);
  });
});

test('what an inner scope left behind keeps only an owner that is still at work', async () => {
  await withOwner('ann', async () => {
    const own = await f.tallylock.withLock('accounts', 'inner', leftBehind);
    const foreign = await withOwner('bo', async () => leftBehind());
    expect([own(), foreign()]).toEqual(['ann', undefined]);
  });
});

test('a lock that was not awaited is granted after the hold around it was released', async () => {
  const blocker = await f.tallylock.lock('accounts', 'later');
  const { later } = await f.tallylock.withLock('accounts', 'sooner', async () => {
    const later = f.tallylock.withLock('accounts', 'later', () => 'ran');
    await f.untilCount('waiters', 1, 'accounts', 'later');
    return { later };
  });
  await blocker.release();
  expect(await later).toBe('ran');
});

describe('withOwner with the owner of the hold around it', () => {
  test('gets no new ownership after a loss that only the sidecar knows of', async () => {
    const [{ locks }, key] = [f.tallylock, 'unheard'];
    const hold = await locks.acquire('accounts', key);
    await locks.revoke({ lock: 'accounts', key, fencingToken: hold.fencingToken });
    const nested = hold.run(() => withOwner(hold.owner, () => f.tallylock.lock('accounts', key)));
    expect(await failure(nested)).toMatchObject({ code: 'lost', reason: 'outer' });
  });

  test.each(['released', 'lost'])('can outlast that hold once it is %s and left', async (end) => {
    const key = `outlasts ${end}`;
    const left = Promise.withResolvers<void>();
    const later = async () => {
      await left.promise;
      const headers = ownerHeaders();
      return [headers, await f.tallylock.withLock('accounts', key, ({ owner }) => owner)];
    };
    let background: Promise<unknown>;
    const work = async ({ owner, signal }) => {
      background = withOwner(owner, later);
      if (end === 'released') return;
      await Promise.all([aborted(signal), f.tallylock.locks.revoke({ owner })]);
    };
    const outcome = f.tallylock.withLock('accounts', key, work, { owner: 'cy' });
    expect(await outcome.then(() => 'released').catch(({ code }) => code)).toBe(end);
    left.resolve();
    expect(await background).toEqual([{ 'tallylock-owner': 'cy' }, 'cy']);
  });
});
