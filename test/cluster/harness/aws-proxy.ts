// Stands between the operator and the emulator. It records control-plane calls under their IAM
// names, and lets a test answer them as AWS would and the emulator does not.
import { once } from 'node:events';
import { createServer, request as send, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

export interface AwsCall {
  readonly action: string;
  /** The path and the body, to look for a resource's name in. */
  readonly text: string;
}

export interface AwsReply {
  readonly status: number;
  readonly body: string;
  readonly headers?: IncomingMessage['headers'];
}

type Forward = () => Promise<AwsReply>;
type Handler = (forward: Forward) => AwsReply | Promise<AwsReply>;

const MAPPING_ACTIONS: Record<string, string> = {
  GET: 'ListEventSourceMappings',
  POST: 'CreateEventSourceMapping',
  PUT: 'UpdateEventSourceMapping',
  DELETE: 'DeleteEventSourceMapping',
};

export const isWrite = ({ action }: AwsCall) => !/:(Describe|List|Get|BatchGet|Query)/.test(action);

export function refusal(status: number, type: string, message = type): AwsReply {
  const body = JSON.stringify({ __type: type, message });
  return { status, body, headers: { 'x-amzn-errortype': type } };
}

/** A handler that changes fields of a successful reply. */
export function editing<Body>(edit: (body: Body) => unknown): Handler {
  return async (forward) => {
    const reply = await forward();
    if (reply.status >= 300) return reply;
    const body = JSON.parse(reply.body);
    edit(body);
    return { ...reply, body: JSON.stringify(body) };
  };
}

export async function startAwsProxy(target: string) {
  const { hostname } = new URL(target);
  const calls: AwsCall[] = [];
  const rules = new Set<{ action: RegExp; about: string; handler: Handler }>();

  const server = createServer(async (incoming, response) => {
    try {
      const body = await text(incoming);
      const { method = '', url = '', headers } = incoming;
      const service = /\/(\w+)\/aws4_request/.exec(headers.authorization ?? '')?.[1];
      const operation = headers['x-amz-target']?.toString().split('.')[1];
      const call = {
        action: `${service}:${operation ?? MAPPING_ACTIONS[method]}`,
        text: decodeURIComponent(url) + body,
      };
      calls.push(call);
      let answer: Forward = async () => {
        const outgoing = send(target + url, { method, headers }).end(body);
        const [reply] = (await once(outgoing, 'response')) as [IncomingMessage];
        return { status: reply.statusCode ?? 500, headers: reply.headers, body: await text(reply) };
      };
      for (const { action, about, handler } of rules) {
        const inner = answer;
        if (action.test(call.action) && call.text.includes(about))
          answer = async () => handler(inner);
      }
      const reply = await answer();
      const { 'content-length': _length, 'x-amz-crc32': _checksum, ...kept } = reply.headers ?? {};
      response.writeHead(reply.status, kept).end(reply.body);
    } catch {
      response.destroy();
    }
  });
  await once(server.listen(0, hostname), 'listening');

  /** Handles the calls that mention `about`, until the returned function is called. */
  function intercept(action: RegExp, about: string, handler: Handler) {
    const rule = { action, about, handler };
    rules.add(rule);
    return () => void rules.delete(rule);
  }
  const normalised = /Describe|ListTags|ListEventSourceMappings|GetQueueAttributes/;
  intercept(normalised, '', editing(normalise));

  return {
    endpoint: `http://${hostname}:${(server.address() as AddressInfo).port}`,
    calls,
    intercept,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}

/** As AWS may: lists come back in another order, and JSON in strings in another spelling. */
function normalise(value: unknown): unknown {
  if (Array.isArray(value)) value.reverse();
  if (typeof value !== 'object' || value === null) return value;
  const fields = value as Record<string, unknown>;
  for (const [name, field] of Object.entries(fields)) {
    if (name === 'RedrivePolicy' || name === 'Pattern') {
      const reversed = Object.entries(JSON.parse(String(field))).reverse();
      fields[name] = JSON.stringify(Object.fromEntries(reversed), null, 1);
    } else normalise(field);
  }
  return value;
}
