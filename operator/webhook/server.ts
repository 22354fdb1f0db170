import type { IncomingMessage } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { Log } from '../../core/runtime.ts';
import { admit, type AdmissionRequest, type Injector } from './admission.ts';

/** The API server's own limit on an object is 3 MB. */
const MAX_BODY_BYTES = 4 << 20;

/** Pods with a hold come to the second, so an operator that knows no holds cannot admit them. */
const PATHS = ['/inject', '/hold'];

export type AdmissionResult = 'patched' | 'unchanged' | 'refused' | 'error';

/** Has no certificate until `setSecureContext` gives it one. */
export function createWebhookServer(
  log: Log,
  injector: Injector,
  onResult: (result: AdmissionResult) => void,
): Server {
  async function answer(message: IncomingMessage): Promise<[status: number, body: object]> {
    if (message.method !== 'POST' || !PATHS.includes(message.url?.split('?')[0] ?? '')) {
      return [404, { message: `this server answers only POST ${PATHS.join(' and ')}` }];
    }
    const request = await readReview(message);
    if (!request) return [400, { message: 'the body is not an AdmissionReview of at most 4 MB' }];
    const response = admit(injector, request);
    if (response.allowed) onResult(response.patch ? 'patched' : 'unchanged');
    else onResult('refused');
    return [200, { apiVersion: 'admission.k8s.io/v1', kind: 'AdmissionReview', response }];
  }

  return createServer({ requestTimeout: 30_000 }, (message, reply) => {
    void answer(message)
      .catch((error: unknown): [number, object] => {
        log.error({ err: error }, 'could not review a pod');
        onResult('error');
        return [500, { message: 'could not review the pod; see the log of the operator' }];
      })
      .then(([status, body]) => {
        reply.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
      });
  });
}

async function readReview(message: IncomingMessage): Promise<AdmissionRequest | undefined> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of message as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (bytes > MAX_BODY_BYTES) return undefined;
  try {
    const { request } = JSON.parse(Buffer.concat(chunks).toString()) as {
      request: AdmissionRequest;
    };
    return typeof request.uid === 'string' ? request : undefined;
  } catch {
    return undefined;
  }
}
