// A cluster of one node: the control plane and the AWS emulator in this network namespace, and the
// kubelet in a qemu guest behind a tap device.
import { copyFile, mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { realpathSync } from 'node:fs';
import { startApiServer, type ApiServer } from '../cluster/harness/api-server.ts';
import { startAwsEmulator } from '../cluster/harness/aws-emulator.ts';
import { runTool, sealedEnvironment, startDaemon } from '../cluster/harness/daemon.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

export type Cluster = Awaited<ReturnType<typeof startCluster>>;

/** guest/start has the same addresses. */
const NETWORK = { host: '10.77.0.1', services: '10.79.0.0/24', nodeName: 'guest' };
const CACHE = process.env.TALLYLOCK_GUEST ?? '';
const GUEST = '10.77.0.2';
const PODS = '10.78.0.0/24';

/** The longest wait is for a hold to lapse, which takes two minutes. */
export const PATIENCE_MS = 360_000;

export const patiently = <T>(check: () => T | Promise<T>) =>
  eventually(check, { timeoutMs: PATIENCE_MS, intervalMs: 3000 });

const ip = (...args: string[]) => runTool('ip', args, { PATH: process.env.PATH ?? '' });

async function layNetwork() {
  const links: { ifname: string; flags: string[] }[] = JSON.parse(await ip('-json', 'link'));
  if (links.some(({ flags }) => flags.includes('UP'))) {
    throw new Error('these tests need a new network namespace; start them with npm run test:node');
  }
  await ip('link', 'set', 'lo', 'up');
  await ip('tuntap', 'add', 'guest', 'mode', 'tap');
  await ip('address', 'add', `${NETWORK.host}/24`, 'dev', 'guest');
  await ip('link', 'set', 'guest', 'up');
  for (const range of [PODS, NETWORK.services]) await ip('route', 'add', range, 'via', GUEST);
}

function startControllers(kube: ApiServer) {
  const folder = dirname(realpathSync(toolPath('kube-apiserver')));
  const start = (name: string, ...flags: string[]) =>
    startDaemon(
      join(folder, name),
      [`--kubeconfig=${kube.kubeconfig}`, '--leader-elect=false', '--secure-port=0', ...flags],
      sealedEnvironment(kube.home),
    );
  return [
    start('kube-scheduler'),
    start(
      'kube-controller-manager',
      `--service-account-private-key-file=${join(kube.home, 'sa.key')}`,
      `--root-ca-file=${join(kube.home, 'certs/apiserver.crt')}`,
      '--node-monitor-grace-period=15m',
    ),
  ];
}

async function bootGuest(kube: ApiServer) {
  const disk = join(kube.home, 'disk');
  await mkdir(disk);
  const files = {
    start: `${ROOT}test/node/guest/start`,
    'tallylock.tar': join(CACHE, 'tallylock.tar'),
    'ca.crt': join(kube.home, 'certs/apiserver.crt'),
    'kubelet.json': await kube.kubeconfigFor(kube.nodeToken, '/mnt/ca.crt'),
    'proxy.json': await kube.kubeconfigFor(kube.adminToken, '/mnt/ca.crt'),
  };
  for (const [name, from] of Object.entries(files)) await copyFile(from, join(disk, name));
  const network = ['-nic', 'tap,ifname=guest,script=no,downscript=no,model=virtio-net-pci'];
  const env = { ...sealedEnvironment(kube.home), PATH: process.env.PATH ?? '' };
  return startDaemon(`${ROOT}test/node/guest/boot`, [CACHE, disk, 'on', ...network], env);
}

/** The pods, their events and the end of each container's log. */
async function describePods(kube: ApiServer) {
  const ask = async (...args: string[]) =>
    `$ kubectl ${args.join(' ')}\n${await kube.kubectl(args).catch(String)}`;
  const parts = [
    await ask('get', 'pods', '-A'),
    await ask('get', 'events', '-A', '--sort-by=.lastTimestamp'),
  ];
  for (const { metadata, spec } of (await kube.read('/api/v1/pods')).items) {
    for (const { name } of [...(spec.initContainers ?? []), ...spec.containers]) {
      parts.push(
        await ask('logs', '-n', metadata.namespace, metadata.name, '-c', name, '--tail=20'),
      );
    }
  }
  return parts.join('\n');
}

export async function startCluster(onClose: (closer: () => unknown) => void) {
  await layNetwork();
  const aws = await startAwsEmulator(NETWORK.host);
  onClose(aws.close);
  const kube = await startApiServer(NETWORK);
  onClose(kube.close);
  const guest = await bootGuest(kube);
  onClose(() => writeFile(join(CACHE, 'console.log'), guest.output()));
  for (const daemon of [guest, ...startControllers(kube)]) onClose(() => daemon.stop());

  await guest.until(async () => {
    const { status } = await kube.read(`/api/v1/nodes/${NETWORK.nodeName}`);
    return status.conditions.some(({ type, status }) => type === 'Ready' && status === 'True');
  }, PATIENCE_MS);
  const describe = () => describePods(kube).catch(String);
  onClose(async () => writeFile(join(CACHE, 'pods.log'), await describe()));

  return {
    aws,
    kube,
    describe,
    /** Drops whatever this namespace sends to the pod, until the returned function is called. */
    async cutOff(podIp: string) {
      await ip('route', 'add', 'blackhole', podIp);
      return () => ip('route', 'delete', 'blackhole', podIp);
    },
  };
}
