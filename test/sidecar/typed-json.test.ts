// Requests as people type them, and the OpenAPI file against a running sidecar.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from '@jest/globals';
import { toJson } from '@bufbuild/protobuf';
import { parse } from 'yaml';
import { z } from 'zod';
import { AcquireRequestSchema } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { decodeJson } from '../../sidecar/dispatch/decode.ts';
import { useSidecar } from '../client/fixture.ts';
import { ROOT } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { call } from './http-calls.ts';

const decode = (body: string) =>
  toJson(AcquireRequestSchema, decodeJson(AcquireRequestSchema, Buffer.from(body)));

test.each([
  ['{"ttl":"1m30s","wait":"500ms"}', { ttl: '90s', wait: '0.500s' }],
  ['{"ttl":"1.5h","wait":"0.000001s"}', { ttl: '5400s', wait: '0.000001s' }],
  ['{"mode":"shared"}', { mode: 'LOCK_MODE_SHARED' }],
  ['{"mode":"Exclusive"}', { mode: 'LOCK_MODE_EXCLUSIVE' }],
  ['{"mode":2,"permits":"3","ttl":null}', { mode: 'LOCK_MODE_SHARED', permits: '3' }],
  ['{"keys":[42,"007",-1],"request_id":7}', { keys: ['42', '007', '-1'], requestId: '7' }],
  ['{"ttl":"1s","lock":"a","ttl":"2s"}', { lock: 'a', ttl: '2s' }],
])('%s is understood', (body, meant) => {
  expect(decode(body)).toEqual(meant);
});

test.each([
  ['{"ttl":"1d"}', 'write "24h"'],
  ['{"ttl":"30 seconds"}', 'write "30s"'],
  ['{"wait":0}', 'write "0s"'],
  ['{"ttl":30}', 'ttl must be a duration in ms, s, m or h, such as 30s or 1h30m (found 30)'],
  ['{"ttl":"1M"}', /\(found "1M"\)$/],
  ['{"mode":"read"}', 'mode must be one of exclusive, shared (found "read")'],
  ['{"key":"a"}', 'write "keys"'],
  ['{"TTL":"1s"}', 'write "ttl"'],
  ['{"keys":"a"}', 'keys must be a list; put it in [ and ]'],
  ['{"keys":[1.10]}', 'keys[0] must be text or a whole number (found 1.1); write it in quotes'],
  ['{"keys":["a",9007199254740993]}', 'keys[1] is too large for a JSON number'],
  ['{"reentrant":"false"}', 'write it without quotes'],
  ['{"permits":"1,000"}', 'write 1000'],
  ['{"permits":" "}', 'permits must be a whole number'],
  ['{"permits":1.5}', 'permits must be a whole number'],
])('%s is refused: %s', (body, message) => {
  expect(() => decode(body)).toThrow(message);
});

describe('the OpenAPI file', () => {
  const f = useSidecar([manifest('Lock', 'orders'), manifest('Counter', 'seats', { limit: 1 })]);
  const text = readFileSync(`${ROOT}proto/openapi.yaml`, 'utf8');
  const { paths, components } = parse(text.replaceAll('#/components/schemas/', '#/$defs/'));
  // The file leaves replies open for later fields. Today they must have no others.
  const $defs = Object.fromEntries(
    Object.entries<object>(components.schemas).map(([name, schema]) => [
      name,
      { ...schema, additionalProperties: false },
    ]),
  );
  const check = ({ content }, value: unknown) =>
    z.fromJSONSchema({ ...content['application/json'].schema, $defs }).parse(value);

  async function exchange(method: string, request: object) {
    const { requestBody, responses } = paths[`/tallylock.v1.${method}`].post;
    check(requestBody, request);
    const { status, body } = await call(f.sidecar, method, request);
    check(status === 200 ? responses[200] : components.responses.Error, body);
    return body;
  }

  test('describes real requests, replies and errors', async () => {
    const take = { lock: 'orders', keys: ['a'], mode: 'exclusive', ttl: '5m', permits: 1 };
    const { hold } = await exchange('LockService/Acquire', take);
    expect((await exchange('LockService/Acquire', take)).holders).toHaveLength(1);
    expect((await exchange('LockService/Guard', { hold })).transactItems).toHaveLength(1);
    expect((await exchange('LockService/List', {})).keys).toHaveLength(1);
    const seat = { counter: 'seats', key: 'k' };
    await exchange('CounterService/Add', { ...seat, id: 'a', ttl: '5m' });
    expect((await exchange('CounterService/List', seat)).entries).toHaveLength(1);
  });

  test('every path in it is served', async () => {
    const methods = Object.keys(paths).map((path) => path.replace('/tallylock.v1.', ''));
    expect(methods.length).toBeGreaterThan(15);
    for (const method of methods) {
      expect([undefined, 'invalid_argument']).toContain((await exchange(method, {})).code);
    }
  });
});
