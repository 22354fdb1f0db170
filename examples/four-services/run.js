// Starts four sidecars on one embedded store and a service beside each, then plays two customers.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Tallylock } from 'tallylock/client';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const freePorts = ['grpc', 'http', 'admin', 'peer'].flatMap((name) => [`--${name}-port`, '0']);
const children = [];

/** Starts a program, and gives the first line of its output that has `marker`. */
function start([command, ...args], env, marker) {
  const child = spawn(command, args, {
    env: { PATH: process.env.PATH, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  children.push(child);
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('exit', () => reject(new Error(`${command} did not start`)));
    createInterface(child.stdout).on('line', (line) => line.includes(marker) && resolve(line));
  });
}

async function startSidecar(args, env) {
  const command = [process.execPath, here('../../dist/cli/main.js'), ...args, ...freePorts];
  return JSON.parse(await start(command, env, '"msg":"ready"')).ports;
}

/** In the order in which a request meets them. */
const SERVICES = [
  [
    'java',
    '-XX:TieredStopAtLevel=1',
    '-jar',
    here('checkout/target/checkout.jar'),
    '--server.address=127.0.0.1',
    '--server.port=0',
  ],
  ['python3', here('pricing.py')],
  [here('.build/stock')],
  [process.execPath, here('payments.js')],
];

// The bank keeps its first caller waiting, and with it that whole request and its lock.
const bank = createServer();
await once(bank.listen(0, '127.0.0.1'), 'listening');
let observer;

async function untilSomeoneWaits() {
  for (let tries = 0; tries < 300; tries++) {
    const state = await observer.locks.inspect('orders', 'order-1042');
    if (state.waiters.length > 0) return state;
    await sleep(100);
  }
  throw new Error('the second request did not wait');
}

try {
  const dev = await startSidecar(['dev', '--store-port', '0']);
  observer = new Tallylock({ address: `127.0.0.1:${dev.grpc}` });
  const aws = {
    AWS_ENDPOINT_URL: `http://127.0.0.1:${dev.store}`,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: 'dev',
    AWS_SECRET_ACCESS_KEY: 'dev',
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  const others = SERVICES.slice(1).map(() => startSidecar(['sidecar', '--store', 'dev'], aws));
  const sidecars = [dev, ...(await Promise.all(others))];

  let url = `http://127.0.0.1:${bank.address().port}`;
  for (const command of SERVICES.toReversed()) {
    const TALLYLOCK_ADDRESS = `127.0.0.1:${sidecars.pop().grpc}`;
    const env = { TALLYLOCK_ADDRESS, NEXT_URL: url, PYTHONPATH: here('.build/python') };
    url = `http://127.0.0.1:${(await start(command, env, 'listening on ')).split(' ').at(-1)}`;
  }

  const buy = async () => (await fetch(`${url}/order-1042`, { method: 'POST' })).text();
  const first = buy();
  const [, bankReply] = await Promise.race([
    once(bank, 'request'),
    first.then((answer) => Promise.reject(new Error(answer))),
  ]);
  bank.on('request', (_, reply) => reply.end());
  const second = buy();
  const { holders, waiters } = await untilSomeoneWaits();
  console.log(
    `Owners: ${holders.length}, at depth ${holders[0].depth}. Waiting: ${waiters.length}.`,
  );
  bankReply.end();
  console.log(`\nThe first request:\n${await first}\n\nThe second, after it:\n${await second}`);
} finally {
  observer?.close();
  // The store goes last, so that the other sidecars can still tidy up.
  for (const child of children.reverse()) {
    if (child.kill()) await once(child, 'exit');
  }
  bank.close().closeAllConnections();
}
