import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { afterEach, beforeEach, expect, test } from '@jest/globals';
import { keyOf, seal } from '../../sidecar/peers/datagram.ts';
import { openPeerPort } from '../../sidecar/peers/port.ts';
import { eventually } from '../rig/eventually.ts';

async function open() {
  const received = [];
  const counted = [];
  const port = await openPeerPort({
    host: '127.0.0.1',
    port: 0,
    receive: (message) => received.push(message),
    count: (outcome) => counted.push(outcome),
  });
  return { ...port, received, counted };
}

let sender, receiver;
beforeEach(async () => void ([sender, receiver] = await Promise.all([open(), open()])));
afterEach(() => Promise.all([sender.close(), receiver.close()]));

test('a message reaches the peer whose secret sealed it', async () => {
  sender.send(receiver.self, { hold: 'h', keys: ['a'] });
  await eventually(() => expect(receiver.received).toEqual([{ hold: 'h', keys: ['a'] }]));
});

test('forged and replayed datagrams reach nobody', async () => {
  const genuine = seal(keyOf(receiver.self.secret), { n: 1 });
  const forged = seal(keyOf(sender.self.secret), { n: 2 });
  const socket = createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  for (const datagram of [genuine, forged, genuine, Buffer.alloc(0)]) {
    socket.send(datagram, receiver.port, '127.0.0.1');
  }
  await eventually(() => expect(receiver.counted).toHaveLength(4));
  socket.close();
  expect(receiver.received).toEqual([{ n: 1 }]);
});

test('what cannot be sent is counted, and never thrown', () => {
  sender.send({ ...receiver.self, address: `localhost:${receiver.port}` }, {});
  sender.send(receiver.self, { value: 'x'.repeat(20_000) });
  sender.send(receiver.self, { value: 1n });
  expect(sender.counted).toEqual(['unsent', 'unsent', 'unsent']);
});
