import { devNull } from 'node:os';
import { types } from 'node:util';

// No test, and no process that a test starts, may find real credentials or a real endpoint or cluster.
for (const name of Object.keys(process.env)) {
  if (/^(AWS|KUBERNETES_SERVICE)_/.test(name)) delete process.env[name];
}
Object.assign(process.env, {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_ACCESS_KEY_ID: 'test',
  AWS_SECRET_ACCESS_KEY: 'test',
  AWS_REGION: 'us-east-1',
  KUBECONFIG: devNull,
});

// Node's own errors come from outside Jest's sandbox, so `instanceof Error` is false for them, and
// the AWS SDK then drops their `code` and `syscall`. This makes them errors, as they are in production.
const inherits = Function.prototype[Symbol.hasInstance];
Object.defineProperty(Error, Symbol.hasInstance, {
  value(this: unknown, value: unknown): boolean {
    return inherits.call(this, value) || (this === Error && types.isNativeError(value));
  },
});
