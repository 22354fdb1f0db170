import { describe, expect, test } from '@jest/globals';
import { create, toBinary, toJsonString } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { parseDuration } from '../../cli/options.ts';
import { TallylockError } from '../../core/errors.ts';
import { toDuration, toMs } from '../../proto/duration.ts';
import { AddRequestSchema } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { AcquireRequestSchema } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { keyOf, seal, unseal } from '../../sidecar/peers/datagram.ts';
import { decodeBinary, decodeJson } from '../../sidecar/dispatch/decode.ts';
import { Deframer, frame, timeoutMsOf, trailersOf } from '../../sidecar/grpc/wire.ts';
import { MAX_PEER_MESSAGE_BYTES } from '../../sidecar/limits.ts';
import { parseAddress } from '../../sidecar/peers/port.ts';
import { traceIdOf } from '../../sidecar/dispatch/headers.ts';

fc.configureGlobal({ seed: 7420, numRuns: 300 });

const bytes = fc.uint8Array({ maxLength: 200 }).map((array) => Buffer.from(array));
const text = fc.string({ unit: 'binary' });
const hex = (length) =>
  fc.string({ unit: fc.constantFrom(...'0123456789abcdef'), minLength: length, maxLength: length });

describe('traceparent', () => {
  const trace = '4bf92f3577b34da6a3ce929d0e0e4736';
  const parent = '00f067aa0ba902b7';

  test('a well-formed header gives its trace id', () => {
    fc.assert(
      fc.property(hex(31), hex(15), hex(2), (id, span, flags) => {
        expect(traceIdOf(`00-1${id}-1${span}-${flags}`)).toBe(`1${id}`);
      }),
    );
    expect(traceIdOf(`01-${trace}-${parent}-01-more`)).toBe(trace);
    expect(traceIdOf(`00-${trace}-${parent}-01, 00-${trace}-${'1'.repeat(16)}-00`)).toBe(trace);
  });

  test.each([
    ['upper case', `00-${trace.toUpperCase()}-${parent}-01`],
    ['a zero trace id', `00-${'0'.repeat(32)}-${parent}-01`],
    ['a zero parent id', `00-${trace}-${'0'.repeat(16)}-01`],
    ['version ff', `ff-${trace}-${parent}-01`],
    ['more fields in version 00', `00-${trace}-${parent}-01-more`],
    ['one of two traces', `01-${trace}-${parent}-01-x, 01-${'1'.repeat(32)}-${parent}-01`],
    ['a final newline', `00-${trace}-${parent}-01\n`],
    ['no header', undefined],
  ])('%s is ignored', (_name, header) => {
    expect(traceIdOf(header)).toBeUndefined();
  });

  test('a header that lost any one character is ignored', () => {
    const header = `00-${trace}-${parent}-01`;
    for (let at = 0; at < header.length; at++) {
      expect(traceIdOf(header.slice(0, at) + header.slice(at + 1))).toBeUndefined();
    }
  });
});

describe('the gRPC wire', () => {
  const drain = (deframer) => {
    const found = [];
    for (let next = deframer.next(); next; next = deframer.next()) {
      found.push(next);
      if (!Buffer.isBuffer(next)) break;
    }
    return found;
  };

  test('messages come out whole, wherever their bytes were cut', () => {
    const cuts = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 });
    fc.assert(
      fc.property(fc.array(bytes), cuts, (messages, sizes) => {
        const all = Buffer.concat(messages.map(frame));
        const [deframer, found] = [new Deframer(), []];
        for (let at = 0, n = 0; at < all.length; n++) {
          deframer.push(all.subarray(at, (at += sizes[n % sizes.length])));
          found.push(...drain(deframer));
        }
        expect(found).toEqual(messages);
      }),
    );
  });

  test('noise that claims to be compressed is refused', () => {
    fc.assert(
      fc.property(bytes, fc.oneof(text, fc.constantFrom('gzip', 'deflate')), (noise, encoding) => {
        const deframer = new Deframer(encoding);
        deframer.push(frame(noise).fill(1, 0, 1));
        expect(drain(deframer)).toEqual([
          {
            code: expect.stringMatching(/invalid_argument|unimplemented/),
            message: expect.any(String),
          },
        ]);
      }),
    );
  });

  test('a timeout is read in each of its units, and in no other form', () => {
    const headers = ['1H', '60M', '3600S', '3600000m', '1000u', '1000000n'];
    expect(headers.map(timeoutMsOf)).toEqual([3.6e6, 3.6e6, 3.6e6, 3.6e6, 1, 1]);
    for (const header of ['', 'S', '1', '1s', '-1S', '1.5S', '1S ', '1234567890S']) {
      expect(timeoutMsOf(header)).toBeUndefined();
    }
  });

  test('any text survives in a status, as printable ASCII', () => {
    fc.assert(
      fc.property(text, (message) => {
        const written = trailersOf({ code: 'internal', message })['grpc-message'];
        expect(written).toMatch(/^[!-~]*$/);
        expect(decodeURIComponent(written)).toBe(message);
      }),
    );
  });
});

describe('requests', () => {
  const decodesOrRefuses = (decode) => {
    try {
      expect(decode().$typeName).toBe(AcquireRequestSchema.typeName);
    } catch (error) {
      expect(error).toBeInstanceOf(TallylockError);
      expect(error.code).toBe('invalid_argument');
      expect(error.message).not.toMatch(/\p{Control}/u);
    }
  };

  test('any bytes are either a request or an invalid argument', () => {
    fc.assert(
      fc.property(bytes, (body) => {
        decodesOrRefuses(() => decodeBinary(AcquireRequestSchema, body));
        decodesOrRefuses(() => decodeJson(AcquireRequestSchema, body));
      }),
    );
  });

  test('any JSON under our field names is either a request or an invalid argument', () => {
    const names = [...AcquireRequestSchema.fields.map(({ jsonName }) => jsonName), '__proto__'];
    fc.assert(
      fc.property(fc.constantFrom(...names), fc.json(), (name, value) =>
        decodesOrRefuses(() =>
          decodeJson(AcquireRequestSchema, Buffer.from(`{"${name}":${value}}`)),
        ),
      ),
    );
  });

  test('text arrives unchanged in both encodings', () => {
    fc.assert(
      fc.property(fc.constantFrom('', '\ufeff'), text, (mark, rest) => {
        const request = create(AcquireRequestSchema, { keys: [mark + rest] });
        const binary = Buffer.from(toBinary(AcquireRequestSchema, request));
        const json = Buffer.from(toJsonString(AcquireRequestSchema, request));
        expect(decodeBinary(AcquireRequestSchema, binary).keys).toEqual(request.keys);
        expect(decodeJson(AcquireRequestSchema, json).keys).toEqual(request.keys);
      }),
    );
  });

  test('bytes that are not UTF-8 are refused, because mending them would merge keys', () => {
    const json = Buffer.from('{"keys":["\xff"]}', 'latin1');
    expect(() => decodeJson(AcquireRequestSchema, json)).toThrow(/UTF-8/);
    expect(() => decodeBinary(AcquireRequestSchema, Buffer.of(0x12, 1, 0xff))).toThrow(/utf-?8/i);
  });

  test('a 64-bit number is exact as a string, and refused once JSON has rounded it', () => {
    const amount = (json) => decodeJson(AddRequestSchema, Buffer.from(`{"amount":${json}}`)).amount;
    expect(amount('"9007199254740993"')).toBe(9007199254740993n);
    expect(() => amount('9007199254740993')).toThrow(/amount is too large .* as a string/);
  });
});

describe('durations', () => {
  test('whole milliseconds survive the trip through a proto Duration', () => {
    fc.assert(
      fc.property(fc.integer({ min: -1e12, max: 1e12 }), (ms) => {
        expect(toMs(toDuration(ms))).toBe(ms);
      }),
    );
  });

  test("a flag's units add up, and anything after them is refused", () => {
    fc.assert(
      fc.property(fc.nat(99), fc.nat(99), fc.nat(999), text, (h, m, ms, junk) => {
        expect(parseDuration(`${h}h${m}m${ms}ms`)).toBe(h * 3_600_000 + m * 60_000 + ms);
        expect(() => parseDuration(`${h}h ${junk}`)).toThrow(/duration with its unit/);
      }),
    );
  });
});

describe('datagrams', () => {
  const key = keyOf('the secret of the receiver');
  const message = fc.dictionary(text, fc.oneof(text, fc.integer(), fc.boolean()));

  test('a sealed message opens under its key, and under no other', () => {
    fc.assert(
      fc.property(message, (sent) => {
        const datagram = seal(key, sent);
        expect(JSON.stringify(unseal(key, datagram).message)).toBe(JSON.stringify(sent));
        expect(unseal(keyOf('another secret'), datagram)).toBeUndefined();
      }),
    );
  });

  test('a flipped bit, a cut or an addition makes it unreadable', () => {
    fc.assert(
      fc.property(message, fc.nat(), fc.nat(7), (sent, place, bit) => {
        const datagram = seal(key, sent);
        const at = place % datagram.length;
        expect(unseal(key, datagram.subarray(0, at))).toBeUndefined();
        expect(unseal(key, Buffer.concat([datagram, Buffer.of(bit)]))).toBeUndefined();
        datagram[at] ^= 1 << bit;
        expect(unseal(key, datagram)).toBeUndefined();
      }),
    );
  });

  test('noise is dropped', () => {
    fc.assert(
      fc.property(bytes, (noise) => {
        expect(unseal(key, Buffer.concat([Buffer.of(1), noise]))).toBeUndefined();
      }),
    );
  });

  test('the size limit is exact', () => {
    const largest = 'x'.repeat(MAX_PEER_MESSAGE_BYTES - 2);
    expect(unseal(key, seal(key, largest)).message).toBe(largest);
    expect(seal(key, `${largest}x`)).toBeUndefined();
  });

  test('an address is a literal IP and a port, never a name', () => {
    const port = fc.integer({ min: 1, max: 65_535 });
    fc.assert(
      fc.property(fc.ipV4(), fc.ipV6(), fc.domain(), port, (v4, v6, name, port) => {
        expect(parseAddress(`${v4}:${port}`)).toEqual({ ip: v4, port });
        expect(parseAddress(`[${v6}]:${port}`)).toEqual({ ip: v6, port });
        expect(parseAddress(`${name}:${port}`)).toBeUndefined();
        expect(parseAddress(`${v4}:${port + 65_535}`)).toBeUndefined();
      }),
    );
  });
});
