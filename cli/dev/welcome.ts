// What `tallylock dev` prints for a newcomer: calls that work as they stand, on its real ports.
import { relative } from 'node:path';
import type { CounterDefinition, Definition } from '../../core/definitions/types.ts';

interface Ports {
  readonly grpc: number;
  readonly http: number;
  readonly store: number;
}

const TRACEPARENT = '00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01';

const COUNTER_CALLS: Record<CounterDefinition['type'], [string, string, object]> = {
  Quota: ['Count a resource against a quota. The same id counts once', 'Add', { id: 'first' }],
  Tally: ['Add one to a tally', 'Increment', {}],
  Sequence: ['Take the next number', 'Next', {}],
};

export function welcome(
  definitions: readonly Definition[],
  ports: Ports,
  areExamples: boolean,
): string {
  const curl = (method: string, request: object, header = ''): string =>
    `  curl -s 127.0.0.1:${ports.http}/tallylock.v1.${method} -H 'content-type: application/json'` +
    `${header} -d '${JSON.stringify(request)}'`;
  const locks = definitions.filter((definition) => definition.kind === 'Lock');
  const counters = definitions.filter((definition) => definition.kind === 'Counter');
  const paragraphs = [
    `Tallylock is running. gRPC is on 127.0.0.1:${ports.grpc}, JSON on 127.0.0.1:${ports.http}.\n` +
      `  Locks:    ${names(locks)}\n  Counters: ${names(counters)}`,
  ];
  if (areExamples) {
    paragraphs.push(`These are examples. To declare your own:\n  ${invocation()} dev -f FILE`);
  }

  const lock = locks.find(({ name }) => name === 'orders') ?? locks[0];
  if (lock) {
    const request = { lock: lock.name, keys: ['order-1042'] };
    const traced = curl('LockService/Acquire', request, ` -H 'traceparent: ${TRACEPARENT}'`);
    paragraphs.push(
      `Take a lock. Paste it again, and the same trace re-enters:\n${traced}`,
      `Ask as somebody else, and see who holds it:\n${curl('LockService/Acquire', request)}`,
    );
  }
  const counter = counters.find(({ name }) => name === 'projects') ?? counters[0];
  if (counter) {
    const [what, method, fields] = COUNTER_CALLS[counter.type];
    const request = { counter: counter.name, key: 'globex', ...fields };
    paragraphs.push(`${what}:\n${curl(`CounterService/${method}`, request)}`);
  }
  const aws =
    `AWS_ENDPOINT_URL=http://127.0.0.1:${ports.store} AWS_REGION=us-east-1 ` +
    'AWS_ACCESS_KEY_ID=dev AWS_SECRET_ACCESS_KEY=dev AWS_PROFILE=';
  paragraphs.push(
    `Attach a second sidecar to this store:\n  ${aws} ${invocation()} sidecar ` +
      '--store dev --grpc-port 7430 --http-port 7431 --admin-port 7432 --peer-port 7433',
    `Point another terminal at this store, for commands with --store dev:\n  export ${aws}`,
    'Ctrl-C stops it.',
  );
  return `\n${paragraphs.join('\n\n')}\n\n`;
}

function names(definitions: readonly Definition[]): string {
  return definitions.map(({ name }) => name).join(', ') || 'none';
}

/** The command as it was started, since `tallylock` need not be on the path. */
function invocation(): string {
  const script = process.argv[1] ?? '';
  const nearby = relative(process.cwd(), script);
  const path = nearby.startsWith('..') ? script : nearby;
  return `node ${/^[\w./][\w./@-]*$/.test(path) ? path : `'${path.replaceAll("'", `'\\''`)}'`}`;
}
