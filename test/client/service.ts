// A service for owner-services.test.ts: it locks a key, and calls the next service under that lock.
// `tracing` does what OpenTelemetry's HTTP instrumentation does; `headers` uses the client's own.
import { subscribe } from 'node:diagnostics_channel';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { context, propagation, ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { ownerHeaders, Tallylock, withOwnerFrom } from '../../client/index.ts';

const [address, ...ways] = process.argv.slice(2);
if (ways.includes('tracing')) new NodeTracerProvider().register();
const tracer = trace.getTracer('service');
const tallylock = new Tallylock({ address });

export interface Errand {
  readonly key: string;
  /** The URLs of the services to pass through. */
  readonly route: readonly string[];
  /** Takes the lock in a timer job, with no span and no scope. */
  readonly fromTimer?: boolean;
}

if (ways.includes('tracing')) {
  subscribe('undici:request:create', ({ request }) => {
    const span = tracer.startSpan('POST');
    const set = (_, name, value) => request.addHeader(name, value);
    propagation.inject(trace.setSpan(context.active(), span), request, { set });
    span.end();
  });
}

async function call(url: string, errand: Errand): Promise<unknown[]> {
  const headers = ways.includes('headers') ? ownerHeaders() : {};
  return (await fetch(url, { method: 'POST', headers, body: JSON.stringify(errand) })).json();
}

function work({ key, route: [next, ...route] }: Errand): Promise<unknown[]> {
  const inside = async ({ fencingToken }) => [
    fencingToken,
    ...(next ? await call(next, { key, route }) : []),
  ];
  return tallylock.withLock('orders', key, inside, { waitMs: 0 }).catch((error) => [error.code]);
}

function serve(headers: IncomingHttpHeaders, errand: Errand): Promise<unknown[]> {
  const parent = propagation.extract(ROOT_CONTEXT, headers);
  return tracer.startActiveSpan('serve', {}, parent, (span) =>
    (ways.includes('headers') ? withOwnerFrom(headers, () => work(errand)) : work(errand)).finally(
      () => span.end(),
    ),
  );
}

const jobs: (() => void)[] = [];
setInterval(() => jobs.shift()?.(), 10);

const server = createServer(async (request, response) => {
  const errand: Errand = JSON.parse((await request.toArray()).join(''));
  const answer = errand.fromTimer
    ? new Promise((resolve) => jobs.push(() => resolve(work(errand))))
    : serve(request.headers, errand);
  response.end(JSON.stringify(await answer));
}).listen(0, '127.0.0.1', () => {
  const ports = { http: (server.address() as AddressInfo).port };
  console.log(JSON.stringify({ msg: 'ready', ports }));
});
