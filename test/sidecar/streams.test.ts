import { Writable } from 'node:stream';
import { setImmediate as nextLoop } from 'node:timers/promises';
import { create } from '@bufbuild/protobuf';
import { expect, jest, test } from '@jest/globals';
import { EndReason, HoldRequestSchema } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { OpenCall } from '../../sidecar/dispatch/dispatcher.ts';
import { LatestWriter } from '../../sidecar/latest-writer.ts';
import { lockService } from '../../sidecar/services/lock-service.ts';
import { eventually } from '../rig/eventually.ts';

test('a reader that has stopped is kept one message, and then gets the latest', async () => {
  const written = [];
  const pending = [];
  const stream = new Writable({
    objectMode: true,
    write(message, _encoding, done) {
      written.push(message.n);
      pending.push(done);
    },
  });
  const writer = new LatestWriter(stream);
  for (let n = 1; n <= 1000; n++) writer.send({ n });
  expect(stream.writableLength).toBe(1);

  pending.shift()();
  await eventually(() => written.length === 2);
  writer.send({ n: 1001 });
  writer.send({ n: 1002 });
  writer.flush();
  stream.end();
  while (pending.length > 0) {
    pending.shift()();
    await nextLoop();
  }
  expect(written).toEqual([1, 1000, 1002]);
});

test('news for many streams reaches them all, a few at a time', async () => {
  let writes = 0;
  const write = (_message, _encoding, done) => {
    writes++;
    done();
  };
  const writers = Array.from(
    { length: 1000 },
    () => new LatestWriter(new Writable({ objectMode: true, write })),
  );
  for (const writer of writers) writer.send({ n: 1 });
  expect(writes).toBe(1000);
  await nextLoop();
  for (const writer of writers) writer.send({ n: 2 });
  await nextLoop();
  expect(writes).toBeLessThan(1200);
  await eventually(() => writes === 2000);
});

test('when other work makes each loop slow, the news still reaches all in a second', async () => {
  let [nowMs, writes] = [0, 0];
  const now = jest.spyOn(performance, 'now').mockImplementation(() => nowMs);
  try {
    const write = (_message, done) => {
      writes++;
      done();
    };
    const writers = Array.from(
      { length: 15_000 },
      () => new LatestWriter({ writable: true, write }),
    );
    for (const writer of writers) writer.send({ n: 1 });
    for (const writer of writers) writer.send({ n: 2 });
    const perLoop = [];
    while (nowMs < 1_000) {
      writes = 0;
      nowMs += 100;
      await nextLoop();
      perLoop.push(writes);
    }
    expect(perLoop).toEqual(Array(10).fill(1_500));
  } finally {
    now.mockRestore();
  }
});

// No real store can be made to produce this order on demand.
test('news that core gives before its grant has been returned follows the grant', async () => {
  const locks = {
    async hold(_request, _signal, listener) {
      listener({ type: 'valid', validForMs: 9000 });
      listener({ type: 'ended', reason: 'revoked' });
      return { status: 'granted', hold: 'h', owner: 'ann', validForMs: 8000, grants: [] };
    },
  };
  const sent = [];
  const send = (message) => sent.push(message);
  await lockService(locks, 'table').hold(create(HoldRequestSchema), new OpenCall({}), send);
  expect(sent).toMatchObject([
    { hold: 'h' },
    { validFor: { seconds: 9n } },
    { ended: EndReason.REVOKED },
  ]);
});
