// DynamoDB's JSON protocol over HTTP.
import { createServer, type IncomingMessage, type Server } from 'node:http';

import { isObject, isServiceError, ServiceError, type Input } from './wire.ts';

const CONTENT_TYPE = 'application/x-amz-json-1.0';
const MAX_BODY_BYTES = 16 * 1024 * 1024;
const LOOPBACK_HOST = /^(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/i;

type Answer = (target: string, input: Input) => Promise<object>;

export function createStoreServer(answer: Answer): Server {
  // An idle connection stays open: closing one races with the client's next request.
  return createServer({ keepAliveTimeout: 0 }, (request, response) => {
    const reply = (status: number, content: object): void => {
      const body = JSON.stringify(content);
      response.writeHead(status, {
        'content-type': CONTENT_TYPE,
        'content-length': Buffer.byteLength(body),
        // Node's own header is cached, and under load stale. Sidecars set their clocks by this one.
        date: new Date(Date.now()).toUTCString(),
      });
      response.end(body);
    };
    readInput(request)
      .then((input) => answer(String(request.headers['x-amz-target']), input))
      .then((output) => reply(200, output))
      .catch((error: unknown) => {
        const { statusCode, body } = isServiceError(error)
          ? error
          : new ServiceError('InternalServerError', String(error), {}, 500);
        reply(statusCode, body);
      });
  });
}

/**
 * Signatures are not checked, so what keeps a web page out is this: a browser adds `Origin` to
 * every POST, and names the page's own host when that was rebound to loopback.
 */
function refusalOf({ method, headers }: IncomingMessage): string | undefined {
  if (headers.origin !== undefined) return 'it does not serve web pages';
  if (!LOOPBACK_HOST.test(headers.host ?? '')) return 'the Host must be localhost or 127.0.0.1';
  if (method !== 'POST' || !headers['content-type']?.startsWith(CONTENT_TYPE)) {
    return `it takes only POST requests of type ${CONTENT_TYPE}, as an AWS SDK sends them`;
  }
  return undefined;
}

async function readInput(request: IncomingMessage): Promise<Input> {
  const refusal = refusalOf(request);
  if (refusal) {
    throw new ServiceError(
      'AccessDeniedException',
      `The embedded store refused: ${refusal}`,
      {},
      403,
    );
  }
  const body = await readBody(request);
  try {
    const input: unknown = JSON.parse(body);
    if (isObject(input)) return input;
  } catch {
    // Refused below, like any other body that is not an object.
  }
  throw new ServiceError('SerializationException', 'The request is not a JSON object');
}

async function readBody(request: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (bytes <= MAX_BODY_BYTES) return Buffer.concat(chunks).toString();
  throw new ServiceError('RequestEntityTooLarge', 'The request exceeds 16 MB', {}, 413);
}
