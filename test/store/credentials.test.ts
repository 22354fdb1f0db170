// The SDK's own search for credentials, as in a pod with an IAM role for its service account.
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { useStore } from './fixture.ts';

const { proxy, aws, connect, createStore } = await useStore();
await createStore('shop');
const withoutCredentials = () => connect({ name: 'shop', aws: { ...aws, credentials: undefined } });
const key = { pk: 'key', sk: '-' };
const home = mkdtempSync(join(tmpdir(), 'tallylock-credentials-'));

let stsReply = { status: 200, body: '' };
const sts = createServer((_, reply) => {
  reply.writeHead(stsReply.status).end(stsReply.body);
}).listen(0, '127.0.0.1');
await once(sts, 'listening');

delete process.env.AWS_ACCESS_KEY_ID;
delete process.env.AWS_SECRET_ACCESS_KEY;
Object.assign(process.env, {
  AWS_CONFIG_FILE: join(home, 'none'),
  AWS_SHARED_CREDENTIALS_FILE: join(home, 'none'),
  AWS_ENDPOINT_URL: `http://127.0.0.1:${(sts.address() as AddressInfo).port}`,
});

afterAll(() => {
  sts.close().closeAllConnections();
  rmSync(home, { recursive: true });
});

test('having none is a denial that says so', async () => {
  await expect(withoutCredentials().locks.get(key)).rejects.toMatchObject({
    fault: 'denied',
    message: expect.stringMatching(/^GetItem on table shop-locks failed: .*credentials/),
  });
});

test.each([
  ['that were exported stay expired', 'token', 'denied', /AWS_SESSION_TOKEN have expired; export/],
  ['of a role may be renewed', '', 'unreachable', /credentials have expired; if that lasts/],
])('credentials %s', async (_, token, fault, message) => {
  process.env.AWS_SESSION_TOKEN = token;
  proxy.inject({ kind: 'error', type: 'ExpiredTokenException', times: 1 });
  const failure = await connect({ name: 'shop' })
    .locks.get(key)
    .catch((error) => error);
  delete process.env.AWS_SESSION_TOKEN;
  expect(failure).toMatchObject({ fault, message: expect.stringMatching(message) });
});

describe('with Pod Identity', () => {
  beforeAll(() => {
    process.env.AWS_CONTAINER_CREDENTIALS_FULL_URI = `${process.env.AWS_ENDPOINT_URL}/credentials`;
  });
  afterAll(() => void delete process.env.AWS_CONTAINER_CREDENTIALS_FULL_URI);

  test.each([
    [403, 'denied', /Pod Identity agent at http.* refused .*403.*check the association/],
    [503, 'unreachable', /Pod Identity agent at http.* gave no credentials .*503/],
  ])("the agent's %d is %s, and the first request says so", async (status, fault, message) => {
    stsReply = { status, body: 'no' };
    await expect(withoutCredentials().locks.get(key)).rejects.toMatchObject({
      fault,
      message: expect.stringMatching(message),
    });
  });
});

describe('with a web identity', () => {
  beforeAll(() => {
    writeFileSync(join(home, 'token'), 'token');
    process.env.AWS_WEB_IDENTITY_TOKEN_FILE = join(home, 'token');
    process.env.AWS_ROLE_ARN = 'arn:aws:iam::123456789012:role/web';
  });

  const element = (name: string, ...content: string[]) => `<${name}>${content.join('')}</${name}>`;

  test.each([
    [403, 'AccessDenied', 'denied'],
    [503, 'ServiceUnavailable', 'unreachable'],
  ])('a %d %s from STS is %s, never ambiguous', async (status, code, fault) => {
    stsReply = { status, body: element('ErrorResponse', element('Error', element('Code', code))) };
    await expect(withoutCredentials().locks.get(key)).rejects.toMatchObject({ fault });
  });

  test('requests are signed with what STS gave', async () => {
    const credentials = element(
      'Credentials',
      element('AccessKeyId', 'assumed'),
      element('SecretAccessKey', 'test'),
    );
    const result = element('AssumeRoleWithWebIdentityResult', credentials);
    stsReply = { status: 200, body: element('AssumeRoleWithWebIdentityResponse', result) };
    const store = withoutCredentials();
    await store.syncClock();
    expect(proxy.count({ caller: 'assumed' })).toBe(3);
  });
});
