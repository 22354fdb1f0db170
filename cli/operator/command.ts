import { hostname } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { SWEEP_INTERVAL_MS } from '../../core/counters/api.ts';
import { OBJECT_NAME, OBJECT_NAME_RULE, STORE_NAME } from '../../core/manifests/names.ts';
import type { Allowance } from '../../operator/ownership.ts';
import type { SidecarTemplate } from '../../operator/webhook/inject.ts';
import {
  DEFAULT_PORTS,
  durationOption,
  logFormatOption,
  logLevelOption,
  matching,
  parseDuration,
  portOption,
} from '../options.ts';
import type { OperatorFlags } from './process.ts';

const WEBHOOK_PORT = 7443;

const SIDECAR_RESOURCES = {
  requests: { cpu: '50m', memory: '136Mi' },
  limits: { memory: '512Mi' },
};

export function operatorCommand(): Command {
  const objectName = matching(OBJECT_NAME, `It ${OBJECT_NAME_RULE}.`);
  return new Command('operator')
    .description('reconcile Locks, Counters and Stores, and inject the sidecar into pods')
    .requiredOption('--namespace <name>', 'the namespace that the operator runs in', objectName)
    .option(
      '--install-name <name>',
      'names its Lease, Service and webhook',
      objectName,
      'tallylock',
    )
    .addOption(
      new Option('--pod-name <name>', 'its name in the Lease').default(hostname(), 'host name'),
    )
    .option('--pod-ip <address>', 'where both ports listen (default: loopback)')
    .addOption(portOption('--admin-port', '/healthz, /readyz and /metrics', DEFAULT_PORTS.admin))
    .addOption(portOption('--webhook-port', 'the injection webhook', WEBHOOK_PORT))
    .addOption(
      new Option('--certificates <issuer>', "who issues the webhook's certificate")
        .choices(['self', 'external'])
        .default('self'),
    )
    .option(
      '--cluster-id <id>',
      'names this cluster in tags (default: the uid of kube-system)',
      matching(/^[\w.:/=+@-]{1,128}$/, 'Give up to 128 letters, digits or _.:/=+@-.'),
    )
    .option(
      '--name-prefix <text>',
      'starts every generated store name',
      matching(/^[A-Za-z0-9][\w-]{0,31}$/, 'Give up to 32 letters, digits, "-" or "_".'),
      'tallylock-',
    )
    .option('--count-function <name>', 'the count Lambda; leave out if you use only locks')
    .option('--redrive-function <name>', 'the redrive Lambda; goes with --count-function')
    .option(
      '--allow-stores <list>',
      "NAMESPACE:STORENAME pairs: who may adopt or share another namespace's store",
      parseAllowances,
    )
    .requiredOption('--sidecar-image <image>', 'the image of the injected sidecar')
    .addOption(
      new Option('--sidecar-pull-policy <policy>', 'when that image is pulled').choices([
        'Always',
        'IfNotPresent',
        'Never',
      ]),
    )
    .option('--sidecar-resources <json>', 'its resources', parseResources, SIDECAR_RESOURCES)
    .option('--sidecar-env <json>', 'more variables for it, by name', parseVariables)
    .addOption(period('--resync', 'how often each store is checked for drift', '5m', '1s'))
    .addOption(
      period(
        '--sweep-interval',
        'how often each store is swept',
        `${SWEEP_INTERVAL_MS / 1000}s`,
        '1s',
      ),
    )
    .addOption(period('--lease-duration', 'how long a dead leader goes unreplaced', '15s', '2s'))
    .addOption(period('--drain', 'how long the webhook still answers after SIGTERM', '5s', '0'))
    .addOption(logLevelOption())
    .addOption(logFormatOption())
    .action(async (flags: OperatorFlags, command: Command) => {
      if (!flags.countFunction !== !flags.redriveFunction) {
        command.error('error: give both --count-function and --redrive-function, or neither');
      }
      const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
      // The Kubernetes client crashes on import under anything older.
      if (major < 22 || (major === 22 && minor < 19)) {
        throw new Error(`the operator needs Node 22.19 or later, and this is ${process.version}`);
      }
      const { runOperator } = await import('./process.ts');
      await runOperator(flags);
    });
}

function period(flag: string, description: string, fallback: string, least: string): Option {
  return durationOption(flag, description, fallback).argParser((text) => {
    if (parseDuration(text) >= parseDuration(least)) return parseDuration(text);
    throw new InvalidArgumentError(`Give at least ${least}.`);
  });
}

function parseAllowances(text: string): Allowance[] {
  return text.split(',').map((pair) => {
    const [namespace = '', storeName = '', ...rest] = pair.trim().split(':');
    const fits = (part: string, pattern: RegExp): boolean => part === '*' || pattern.test(part);
    if (rest.length === 0 && fits(namespace, OBJECT_NAME) && fits(storeName, STORE_NAME)) {
      return { namespace, storeName };
    }
    throw new InvalidArgumentError('Give NAMESPACE:STORENAME pairs and commas; * stands for any.');
  });
}

function parseResources(text: string): SidecarTemplate['resources'] {
  const advice = 'Give JSON such as {"requests":{"cpu":"50m"},"limits":{"memory":"256Mi"}}.';
  const isPart = (name: string, value: unknown): boolean =>
    ['requests', 'limits'].includes(name) && isMapOf(value, isScalar);
  return parseMap(text, isPart, advice);
}

function parseVariables(text: string): Record<string, string> {
  const variables = parseMap(text, isScalar, 'Give JSON such as {"TALLYLOCK_LOG_LEVEL":"debug"}.');
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, `${value}`]));
}

type FieldTest = (name: string, value: unknown) => boolean;

const isScalar: FieldTest = (name, value) => name !== '' && typeof value !== 'object';

function isMapOf(value: unknown, test: FieldTest): value is object {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return Object.entries(value).every(([name, field]) => test(name, field));
}

function parseMap(text: string, test: FieldTest, advice: string): object {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw new InvalidArgumentError(advice);
  }
  if (isMapOf(value, test)) return value;
  throw new InvalidArgumentError(advice);
}
