// Starts two sidecars on one embedded store and a service beside each, then plays their customers.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const cli = process.argv[2] ?? here('../../dist/cli/main.js');
const freePorts = ['grpc', 'http', 'admin', 'peer'].flatMap((name) => [`--${name}-port`, '0']);
const children = [];
// Shown only on a failure: `dev` writes its welcome there, with ports that end with this run.
let diagnostics = '';

/** Starts a program, and gives the URLs of the ports in its `ready` line. */
function start(args, env = {}) {
  const child = spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'pipe'] });
  children.push(child);
  child.stderr.on('data', (text) => (diagnostics += text));
  return new Promise((resolve, reject) => {
    child.on('close', () => reject(new Error(`${args.slice(0, 2).join(' ')} did not start`)));
    createInterface(child.stdout).on('line', (line) => {
      if (!line.includes('"msg":"ready"')) return;
      const { http, store } = JSON.parse(line).ports;
      resolve({ http: `http://127.0.0.1:${http}`, store: `http://127.0.0.1:${store}` });
    });
  });
}

/** Each request of a customer starts a new trace. */
async function post(url) {
  const traceparent = `00-${randomBytes(16).toString('hex')}-${randomBytes(8).toString('hex')}-01`;
  const response = await fetch(url, { method: 'POST', headers: { traceparent } });
  return { status: response.status, ...(await response.json()) };
}

// The bank answers only when we say so, which keeps a checkout in progress for as long as we like.
const bank = createServer();
await once(bank.listen(0, '127.0.0.1'), 'listening');

try {
  const first = await start([cli, 'dev', ...freePorts, '--store-port', '0']);
  const second = await start([cli, 'sidecar', '--store', 'dev', ...freePorts], {
    AWS_ENDPOINT_URL: first.store,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: 'dev',
    AWS_SECRET_ACCESS_KEY: 'dev',
    AWS_EC2_METADATA_DISABLED: 'true',
  });
  const BANK_URL = `http://127.0.0.1:${bank.address().port}`;
  const payments = await start([here('payments.js')], { SIDECAR_URL: second.http, BANK_URL });
  const checkout = await start([here('checkout.js')], {
    SIDECAR_URL: first.http,
    PAYMENTS_URL: payments.http,
  });

  const purchase = post(`${checkout.http}/checkout/order-1042`);
  const [, bankReply] = await Promise.race([
    once(bank, 'request'),
    purchase.then((reply) => Promise.reject(new Error(JSON.stringify(reply)))),
  ]);
  const rival = await post(`${payments.http}/charge/order-1042`);
  bankReply.end();
  const held = await purchase;
  console.log('One trace takes order-1042 in both services:');
  console.log(`  checkout: depth ${held.checkout.depth}, fencing token ${held.checkout.token}`);
  console.log(`  payments: depth ${held.payments.depth}, fencing token ${held.payments.token}`);
  console.log(`Another trace asks for it meanwhile:\n  ${rival.status} ${rival.refused}`);

  const burst = await Promise.all(
    Array.from({ length: 150 }, (_, n) =>
      post(`${(n % 2 ? checkout : payments).http}/projects/globex/project-${n}`),
    ),
  );
  const count = (status) => burst.filter((reply) => reply.status === status).length;
  console.log(`${burst.length} creates at once, through both, with a limit of ${burst[0].limit}:`);
  console.log(`  ${count(201)} admitted, ${count(429)} refused`);
} catch (error) {
  process.stderr.write(diagnostics);
  throw error;
} finally {
  // The store goes last, so that the second sidecar can still tidy up.
  for (const child of children.reverse()) {
    if (child.kill()) await once(child, 'exit');
  }
  bank.close().closeAllConnections();
}
