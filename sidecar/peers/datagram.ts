// A peer datagram: one version byte, a nonce, and JSON sealed by AES-256-GCM under the receiver's
// secret. Only someone who can read the locks table knows that secret.
import { createCipheriv, createDecipheriv, createHash, randomBytes } from 'node:crypto';
import { MAX_PEER_MESSAGE_BYTES } from '../limits.ts';

const VERSION = Buffer.of(1);
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const HEADER_BYTES = VERSION.length + NONCE_BYTES;

export interface Opened {
  readonly message: unknown;
  /** The same for a replayed datagram, and for no other. */
  readonly nonce: string;
}

export function keyOf(secret: string): Buffer {
  return createHash('sha256').update(secret).digest();
}

/** Gives nothing for a message over the size limit. */
export function seal(key: Buffer, message: unknown): Buffer | undefined {
  const plain = Buffer.from(JSON.stringify(message));
  if (plain.length > MAX_PEER_MESSAGE_BYTES) return undefined;
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(VERSION);
  return Buffer.concat([VERSION, nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Gives nothing unless the datagram is exactly as it was sealed under this key. */
export function unseal(key: Buffer, datagram: Buffer): Opened | undefined {
  const size = datagram.length - HEADER_BYTES - TAG_BYTES;
  if (size < 1 || size > MAX_PEER_MESSAGE_BYTES || datagram[0] !== VERSION[0]) return undefined;
  const nonce = datagram.subarray(VERSION.length, HEADER_BYTES);
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(VERSION).setAuthTag(datagram.subarray(-TAG_BYTES));
    const plain = decipher.update(datagram.subarray(HEADER_BYTES, -TAG_BYTES));
    decipher.final();
    return { message: JSON.parse(plain.toString()), nonce: nonce.toString('base64') };
  } catch {
    return undefined;
  }
}
