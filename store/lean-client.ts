// The SDK's client without the work that it repeats for every request and that we have no use for.
// The SDK is most of a sidecar's CPU.
import { createHash, createHmac, createSecretKey } from 'node:crypto';
import type { Hash, Hmac, KeyObject } from 'node:crypto';
import { DynamoDBClient, type DynamoDBClientConfig } from '@aws-sdk/client-dynamodb';

const UNUSED_STEPS = ['getUserAgentMiddleware', 'loggerMiddleware'];

type Bytes = string | ArrayBuffer | ArrayBufferView;

/** Given raw bytes for a key, Node throws and catches twice. The SDK uses the same two all day. */
const keys = new Map<Bytes, KeyObject>();
const MAX_KEYS = 8;

class Sha256 {
  readonly #hash: Hash | Hmac;

  constructor(secret?: Bytes) {
    this.#hash = secret ? createHmac('sha256', keyOf(secret)) : createHash('sha256');
  }

  update(data: Bytes): void {
    this.#hash.update(data as string | Uint8Array);
  }

  async digest(): Promise<Uint8Array> {
    return this.#hash.digest();
  }
}

function keyOf(secret: Bytes): KeyObject {
  const known = keys.get(secret);
  if (known) return known;
  if (keys.size === MAX_KEYS) keys.clear();
  const key = createSecretKey(Buffer.from(secret as string | Uint8Array));
  keys.set(secret, key);
  return key;
}

/**
 * It sends each request once, whatever the settings say. It puts its steps together once for each
 * kind of command, as long as `send` is given no options.
 */
export function leanClient(config: DynamoDBClientConfig): DynamoDBClient {
  const client = new DynamoDBClient({
    ...config,
    maxAttempts: 1,
    sha256: Sha256,
    cacheMiddleware: true,
  });
  // A signer asks for the credentials each time, and the rest of it never changes.
  const newSigner = client.config.signer;
  let signer: Awaited<ReturnType<typeof newSigner>> | undefined;
  client.config.signer = async (scheme) => (signer ??= await newSigner(scheme));
  // The SDK copies its config three times for each request. V8 has made a hash table of it by now,
  // and turns it back into an object that copies seven times as fast once it serves as a prototype.
  for (const _ in Object.create(client.config)) break;
  for (const step of UNUSED_STEPS) client.middlewareStack.remove(step);
  // Signing is placed by this step's name, so it is emptied and not removed.
  client.middlewareStack.add((next) => next, {
    name: 'retryMiddleware',
    step: 'finalizeRequest',
    priority: 'high',
    override: true,
  });
  return client;
}
