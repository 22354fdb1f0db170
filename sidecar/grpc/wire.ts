// gRPC's framing, deadlines and statuses, as they are written in HTTP/2.
import { gunzipSync, inflateSync } from 'node:zlib';
import { quote, type ErrorCode } from '../../core/errors.ts';
import { MAX_MESSAGE_BYTES } from '../limits.ts';

export interface Status {
  readonly code: ErrorCode | 'unimplemented';
  readonly message: string;
}

const CODES: Record<Status['code'], number> = {
  canceled: 1,
  invalid_argument: 3,
  deadline_exceeded: 4,
  not_found: 5,
  already_exists: 6,
  permission_denied: 7,
  resource_exhausted: 8,
  failed_precondition: 9,
  out_of_range: 11,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
};

/** Whether the message is compressed, and its length. */
const PREFIX_BYTES = 5;

const UNITS_MS: Record<string, number> = {
  H: 3_600_000,
  M: 60_000,
  S: 1e3,
  m: 1,
  u: 1e-3,
  n: 1e-6,
};

const TOO_LARGE: Status = {
  code: 'resource_exhausted',
  message: `a message has at most ${MAX_MESSAGE_BYTES} bytes`,
};

export function trailersOf(failure: Status | undefined): Record<string, string | number> {
  if (!failure) return { 'grpc-status': 0 };
  return { 'grpc-status': CODES[failure.code], 'grpc-message': encodeURI(failure.message) };
}

/** Gives nothing for a malformed `grpc-timeout`. */
export function timeoutMsOf(header: string): number | undefined {
  const [, digits, unit = ''] = /^(\d{1,9})([HMSmun])$/.exec(header) ?? [];
  const unitMs = UNITS_MS[unit];
  return unitMs === undefined ? undefined : Number(digits) * unitMs;
}

export function frame(message: Uint8Array): Buffer {
  const framed = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  framed[0] = 0;
  framed.writeUInt32BE(message.length, 1);
  framed.set(message, PREFIX_BYTES);
  return framed;
}

/** Cuts the bytes of a request into messages. */
export class Deframer {
  readonly #encoding: string;
  #chunks: Buffer[] = [];
  #size = 0;
  #needed = PREFIX_BYTES;

  constructor(encoding = 'identity') {
    this.#encoding = encoding;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#size += chunk.length;
  }

  /** The next message, or why there will be none. Nothing while more bytes are needed. */
  next(): Buffer | Status | undefined {
    if (this.#size < this.#needed) return undefined;
    const [only, second] = this.#chunks;
    const bytes = only && !second ? only : Buffer.concat(this.#chunks);
    const length = bytes.readUInt32BE(1);
    if (length > MAX_MESSAGE_BYTES) return TOO_LARGE;
    const end = (this.#needed = PREFIX_BYTES + length);
    if (bytes.length < end) return undefined;

    this.#chunks = bytes.length > end ? [bytes.subarray(end)] : [];
    this.#size -= end;
    this.#needed = PREFIX_BYTES;
    const message = bytes.subarray(PREFIX_BYTES, end);
    return bytes[0] === 0 ? message : decompress(message, this.#encoding);
  }
}

function decompress(message: Buffer, encoding: string): Buffer | Status {
  if (encoding !== 'gzip' && encoding !== 'deflate') {
    const advice = 'use gzip, deflate or no compression';
    return { code: 'unimplemented', message: `grpc-encoding is ${quote(encoding)}; ${advice}` };
  }
  try {
    const expand = encoding === 'gzip' ? gunzipSync : inflateSync;
    return expand(message, { maxOutputLength: MAX_MESSAGE_BYTES });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') return TOO_LARGE;
    return { code: 'invalid_argument', message: `the message is not valid ${encoding}` };
  }
}
