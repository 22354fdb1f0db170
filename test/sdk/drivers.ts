// Each client has a driver: a program that makes the client's calls as lines of JSON tell it to.
//
// A command names a task, which is a thread or its like with a client and a context of its own, and
// is answered by one line. `lock`, `quota`, `own`, `serve` and `trace` open a block, and answer from
// inside it. The task's next commands run in there, until `leave`, which answers once it is over.
// A failure is `{ error: CODE, message }`, with the fields of its type. typescript-driver.ts is the
// model.
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ROOT, startNode, startProcess, type Running } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

/** What test/sdk/prepare builds. */
export const BUILT = `${ROOT}sdk/.build`;

const python = (style: string) =>
  startProcess(toolPath('python-sdk'), [`${ROOT}sdk/python/tests/conformance_driver.py`, style], {
    env: { PYTHONPATH: `${ROOT}sdk/python/src` },
  });

function java() {
  const target = `${ROOT}sdk/java/client/target`;
  const libraries = readFileSync(`${target}/test-classpath`, 'utf8');
  const classpath = `${target}/classes:${target}/test-classes:${libraries}`;
  const quick = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];
  return startProcess('java', [...quick, '-cp', classpath, 'dev.tallylock.conformance.Driver']);
}

const DRIVERS: Record<string, () => Running> = {
  typescript: () => startNode([`${ROOT}test/sdk/typescript-driver.ts`]),
  python: () => python('threads'),
  'python-asyncio': () => python('asyncio'),
  go: () => startProcess(`${BUILT}/go-driver`, []),
  java,
};

export const CLIENTS = Object.keys(DRIVERS);

export type Reply = Record<string, unknown>;

export interface Task {
  (op: string, fields?: object): Promise<Reply>;
  /** For `lead` and `watch`, which answer more than once. */
  next(): Promise<Reply>;
}

export interface Driver extends Running {
  /** A new task, with a new client of this sidecar. */
  task(sidecar: { address: string }, options?: { retryMs?: number }): Promise<Task>;
}

export function startDriver(client: string): Driver {
  const running = DRIVERS[client]();
  const inboxes = new Map<string, { unread: Reply[]; readers: ((reply: Reply) => void)[] }>();
  running.child.stdin.on('error', () => {});
  createInterface(running.child.stdout).on('line', (line) => {
    const { task, ...reply } = JSON.parse(line);
    const { unread, readers } = inboxes.get(task)!;
    (readers.shift() ?? ((each) => unread.push(each)))(reply);
  });
  const died = running.exited.then(({ stderr }) => ({ error: 'driver ended', message: stderr }));

  async function task({ address }: { address: string }, options = {}): Promise<Task> {
    const name = String(inboxes.size);
    const inbox = { unread: [] as Reply[], readers: [] as ((reply: Reply) => void)[] };
    inboxes.set(name, inbox);
    const next = async () =>
      inbox.unread.shift() ??
      Promise.race([new Promise<Reply>((resolve) => inbox.readers.push(resolve)), died]);
    const send = (op: string, fields = {}) => {
      running.child.stdin.write(`${JSON.stringify({ task: name, op, ...fields })}\n`);
      return next();
    };
    const { error, message } = await send('connect', { address, ...options });
    if (error) throw new Error(`${client}: ${message}`);
    return Object.assign(send, { next });
  }
  return Object.assign(running, { task });
}
