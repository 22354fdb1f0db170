import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { request as httpsRequest } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { freePort } from '../../rig/ports.ts';
import { toolPath } from '../../rig/tools.ts';
import { runTool, sealedEnvironment, startDaemon } from './daemon.ts';

export type ApiServer = Awaited<ReturnType<typeof startApiServer>>;

const AUDIT_POLICY = {
  apiVersion: 'audit.k8s.io/v1',
  kind: 'Policy',
  omitStages: ['RequestReceived'],
  rules: [{ level: 'Metadata', userGroups: ['system:serviceaccounts'] }],
};

const messageOf = (reply: string) => (reply.startsWith('{') ? JSON.parse(reply).message : reply);

/** For a control plane that has a node, in a network namespace of its own. */
export interface NodeNetwork {
  readonly host: string;
  readonly services: string;
  readonly nodeName: string;
}

/** A real kube-apiserver on etcd. It starts no controllers and no kubelet. */
export async function startApiServer(network?: NodeNetwork) {
  const host = network?.host ?? '127.0.0.1';
  const home = await mkdtemp(join(tmpdir(), 'tallylock-kube-'));
  const path = (name: string) => join(home, name);
  const [port, etcdPort, etcdPeerPort] = await Promise.all([freePort(), freePort(), freePort()]);
  const server = `https://${host}:${port}`;
  const [adminToken, nodeToken] = [randomUUID(), randomUUID()];
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  await writeFile(path('sa.key'), privateKey.export({ type: 'sec1', format: 'pem' }));
  const users = [`${adminToken},admin,admin,system:masters`];
  if (network) users.push(`${nodeToken},system:node:${network.nodeName},node,system:nodes`);
  await writeFile(path('tokens.csv'), users.join('\n'));
  await writeFile(path('audit.json'), JSON.stringify(AUDIT_POLICY));

  async function kubeconfigFor(token: string, authority = path('certs/apiserver.crt')) {
    const file = path(`kubeconfig-${randomUUID()}`);
    const cluster = { server, 'certificate-authority': authority };
    const config = {
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [{ name: 'test', cluster }],
      users: [{ name: 'test', user: { token } }],
      contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
      'current-context': 'test',
    };
    await writeFile(file, JSON.stringify(config), { mode: 0o600 });
    return file;
  }
  const kubeconfig = await kubeconfigFor(adminToken);
  const env = { ...sealedEnvironment(home), KUBECONFIG: kubeconfig };

  const etcdUrl = `http://127.0.0.1:${etcdPort}`;
  const peerUrl = `http://127.0.0.1:${etcdPeerPort}`;
  const etcd = startDaemon(
    toolPath('etcd'),
    [
      `--data-dir=${path('etcd')}`,
      `--listen-client-urls=${etcdUrl}`,
      `--advertise-client-urls=${etcdUrl}`,
      `--listen-peer-urls=${peerUrl}`,
      `--initial-advertise-peer-urls=${peerUrl}`,
      `--initial-cluster=default=${peerUrl}`,
      '--unsafe-no-fsync',
    ],
    env,
  );
  await etcd.until(async () => (await fetch(`${etcdUrl}/health`)).ok);
  const apiServer = startDaemon(
    toolPath('kube-apiserver'),
    [
      `--etcd-servers=${etcdUrl}`,
      `--secure-port=${port}`,
      `--cert-dir=${path('certs')}`,
      `--bind-address=${host}`,
      `--advertise-address=${host}`,
      `--endpoint-reconciler-type=${network ? 'lease' : 'none'}`,
      '--kubelet-preferred-address-types=InternalIP',
      // Webhooks are dialled at their Service's address, which must stay on this machine.
      `--service-cluster-ip-range=${network?.services ?? '127.0.10.0/24'}`,
      `--service-account-key-file=${path('sa.key')}`,
      `--service-account-signing-key-file=${path('sa.key')}`,
      `--service-account-issuer=${server}`,
      `--token-auth-file=${path('tokens.csv')}`,
      '--authorization-mode=Node,RBAC',
      `--audit-policy-file=${path('audit.json')}`,
      `--audit-log-path=${path('audit.log')}`,
    ],
    env,
  );

  /** A request as the administrator, far cheaper than kubectl. */
  async function send(method: string, apiPath: string, object?: object) {
    const ca = await readFile(path('certs/apiserver.crt'));
    const headers = { authorization: `Bearer ${adminToken}`, 'content-type': 'application/json' };
    const body = await new Promise<string>((resolve, reject) => {
      httpsRequest(server + apiPath, { ca, headers, method }, (response) =>
        text(response).then((reply) => {
          if (response.statusCode! < 300) resolve(reply);
          else
            reject(new Error(`${method} ${apiPath}: ${response.statusCode} ${messageOf(reply)}`));
        }, reject),
      )
        .on('error', reject)
        .end(object && JSON.stringify(object));
    });
    return body.startsWith('{') ? JSON.parse(body) : body;
  }

  const read = (apiPath: string) => send('GET', apiPath);

  async function close() {
    await Promise.all([apiServer.stop(), etcd.stop()]);
    await rm(home, { recursive: true, force: true });
  }

  try {
    await apiServer.until(
      async () => (await read('/readyz')) && read('/api/v1/namespaces/default'),
    );
  } catch (error) {
    await close();
    throw error;
  }

  const kubectl = (args: string[], input?: string) =>
    runTool(toolPath('kubectl'), args, env, input);
  const apply = (...items: object[]) =>
    kubectl(['apply', '-f', '-'], JSON.stringify({ apiVersion: 'v1', kind: 'List', items }));

  return {
    home,
    kubeconfig,
    kubeconfigFor,
    adminToken,
    nodeToken,
    kubectl,
    apply,
    read,
    close,
    /** The pod as it would be admitted. */
    dryRun: (pod: { metadata: { namespace: string } }) =>
      send('POST', `/api/v1/namespaces/${pod.metadata.namespace}/pods?dryRun=All`, pod),
    helm: (args: string[], input?: string) => runTool(toolPath('helm'), args, env, input),
    /** With the `default` service account that a controller would add. */
    createNamespace: (name: string, labels: Record<string, string> = {}) =>
      apply(
        { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } },
        {
          apiVersion: 'v1',
          kind: 'ServiceAccount',
          metadata: { name: 'default', namespace: name },
        },
      ),
    /** Every request that a service account has made, oldest first. */
    async audit() {
      const lines = (await readFile(path('audit.log'), 'utf8')).split('\n').slice(0, -1);
      return lines.map((line) => JSON.parse(line));
    },
  };
}
