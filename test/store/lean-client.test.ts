// No emulator verifies signatures, so ours are compared with those of the SDK as it comes.
import { DynamoDBClient, GetItemCommand } from '@aws-sdk/client-dynamodb';
import { jest } from '@jest/globals';
import { leanClient } from '../../store/lean-client.ts';

/** The request that a client signs. It never leaves the process. */
async function signedBy(create, credentials) {
  let request;
  const body = new TextEncoder().encode('{}');
  const handle = async (sent) => {
    request = sent;
    return { response: { statusCode: 200, headers: {}, body } };
  };
  const settings = { endpoint: 'http://127.0.0.1:1', region: 'eu-west-1', credentials };
  const client = create({ ...settings, requestHandler: { handle } });
  await client.send(new GetItemCommand({ TableName: 'shop-locks', Key: { pk: { S: 'é💥' } } }));
  return { request, client };
}

afterEach(() => jest.useRealTimers());

test('it signs as the SDK does, through many changes of credentials', async () => {
  jest.useFakeTimers({ now: Date.UTC(2026, 0, 2), doNotFake: ['nextTick', 'queueMicrotask'] });
  for (let n = 0; n < 12; n++) {
    const credentials = {
      accessKeyId: `id-${n}`,
      secretAccessKey: `s/${n}`,
      sessionToken: `t${n}`,
    };
    const { request } = await signedBy(leanClient, credentials);
    // Under another key id, or the SDK would reuse the signing key that our hash derived.
    const other = { ...credentials, accessKeyId: `other-${n}` };
    const { client } = await signedBy((config) => new DynamoDBClient(config), other);
    const signer = await client.config.signer();
    const { authorization, ...headers } = request.headers;
    const expected = await signer.sign({ ...request, headers });
    expect(authorization).toMatch(/Signature=[0-9a-f]{64}$/);
    expect(authorization).toBe(expected.headers.authorization.replace('other-', 'id-'));
  }
});

test('one client signs each request with the credentials of that moment', async () => {
  const signed = [];
  const handle = async ({ headers }) => {
    signed.push(/Credential=(id-\d)/.exec(headers.authorization)[1]);
    return { response: { statusCode: 200, headers: {}, body: new TextEncoder().encode('{}') } };
  };
  const client = leanClient({
    endpoint: 'http://127.0.0.1:1',
    region: 'eu-west-1',
    // They are about to expire, so the SDK asks again each time.
    credentials: async () => ({
      accessKeyId: `id-${signed.length}`,
      secretAccessKey: 's',
      expiration: new Date(Date.now() + 1000),
    }),
    requestHandler: { handle },
  });
  for (let n = 0; n < 3; n++) {
    await client.send(new GetItemCommand({ TableName: 'shop-locks', Key: { pk: { S: 'k' } } }));
  }
  expect(signed).toEqual(['id-0', 'id-1', 'id-2']);
});
