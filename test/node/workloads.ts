// Pods of the busybox image, which has neither Node nor Tallylock. They append to files on the node,
// so the order of the lines is the order of what happened.
const IMAGE = { image: 'localhost/busybox:test', imagePullPolicy: 'Never' };

function podSpec(script: string) {
  return {
    dnsPolicy: 'Default',
    containers: [
      {
        name: 'app',
        ...IMAGE,
        command: ['sh', '-c', script.replaceAll('$', () => '$$')],
        volumeMounts: [{ name: 'record', mountPath: '/record' }],
      },
    ],
    volumes: [{ name: 'record', hostPath: { path: '/record', type: 'DirectoryOrCreate' } }],
  };
}

/** Sees the node's processes, and serves the record over HTTP. */
export const INSPECTOR = {
  apiVersion: 'v1',
  kind: 'Pod',
  metadata: { namespace: 'default', name: 'inspector' },
  spec: { ...podSpec('exec httpd -f -h /record'), hostPID: true },
};

export function job(key: string, script: string, metadata: object, spec: object = {}) {
  const [namespace, name] = key.split('/');
  const template = { metadata, spec: { ...podSpec(script), restartPolicy: 'Never', ...spec } };
  return {
    apiVersion: 'batch/v1',
    kind: 'Job',
    metadata: { namespace, name },
    spec: { backoffLimit: 0, template },
  };
}

/** Writes its name to the key's record until /record/NAME.done exists. It ignores SIGTERM. */
export function holdingJob(name: string, key: string, spec?: object) {
  const tick = `echo ${name} >>/record/${key}`;
  const script = `${tick}; until [ -e /record/${name}.done ]; do sleep 2; ${tick}; done`;
  return job(
    `shop/${name}`,
    script,
    { annotations: { 'tallylock.dev/hold': `jobs/${key}` } },
    spec,
  );
}

/** A shell function: `call METHOD JSON`. */
export const CALL = `call() {
  wget -qO- --header 'content-type: application/json' --post-data "$2" \\
    "http://127.0.0.1:7421/tallylock.v1.LockService/$1"
}`;

export const LABELS = { 'tallylock.dev/inject': 'true' };

/** Each replica takes one key over and over, and finishes its turn after SIGTERM. */
export function contenders(name: string, replicas: number) {
  const script = `${CALL}
    field() { echo "$reply" | sed -n "s/.*\\"$1\\":\\"\\([^\\"]*\\)\\".*/\\1/p"; }
    trap 'stop=1' TERM
    until [ "$stop" ]; do
      reply=$(call Acquire '{"lock":"jobs","keys":["${name}"],"ttl":"120s","wait":"10s"}')
      [ "$(field status)" = ACQUIRE_STATUS_GRANTED ] || { sleep 1; continue; }
      token=$(field fencingToken)
      echo "enter $token $HOSTNAME" >>/record/${name}
      sleep 1
      echo "leave $token $HOSTNAME" >>/record/${name}
      call Release "{\\"hold\\":\\"$(field hold)\\"}"
    done`;
  const labels = { ...LABELS, app: name };
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { namespace: 'shop', name },
    spec: {
      replicas,
      selector: { matchLabels: labels },
      template: {
        metadata: { labels },
        spec: { ...podSpec(script), terminationGracePeriodSeconds: 120 },
      },
    },
  };
}
