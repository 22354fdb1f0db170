// The flags that `sidecar` and `dev` share.
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { DEFAULT_MAX_CALLS, DEFAULT_MAX_STREAMS } from '../../sidecar/limits.ts';
import type { SidecarOptions } from '../../sidecar/sidecar.ts';
import {
  DEFAULT_PORTS,
  durationOption,
  logFormatOption,
  logLevelOption,
  matching,
  parseDuration,
  parseInteger,
  portOption,
  type LogOptions,
} from '../options.ts';

export interface SidecarFlags extends LogOptions {
  readonly grpcPort: number;
  readonly httpPort: number;
  readonly adminPort: number;
  readonly peerPort: number;
  readonly peers: boolean;
  readonly socket?: string;
  readonly podIp?: string;
  readonly podName: string;
  readonly drain: number;
  readonly sessionTtl: number;
  readonly maxCalls: number;
  readonly maxStreams: number;
}

export function withSidecarFlags(command: Command): Command {
  const parseBudget = parseInteger(1, 1_000_000);
  return command
    .addOption(portOption('--grpc-port', 'gRPC, on loopback; 0 picks a port', DEFAULT_PORTS.grpc))
    .addOption(portOption('--http-port', 'JSON over HTTP, on loopback', DEFAULT_PORTS.http))
    .addOption(portOption('--admin-port', '/healthz, /readyz and /metrics', DEFAULT_PORTS.admin))
    .addOption(portOption('--peer-port', 'hand-over datagrams, on UDP', DEFAULT_PORTS.peer))
    .option('--no-peers', 'send and take no datagrams, and hand over by polling alone')
    .option('--socket <path>', 'serve gRPC on this Unix socket as well')
    .option('--pod-ip <ip>', 'bind the admin and peer ports here, not on loopback', parsePodIp)
    .addOption(
      new Option('--pod-name <name>', 'shown beside the holds taken through this sidecar')
        .argParser(matching(/^[!-~]{1,253}$/, 'Give 1 to 253 ASCII characters without spaces.'))
        .default(hostname(), 'the host name'),
    )
    .addOption(durationOption('--drain', 'how long to serve attached holds after SIGTERM', '10s'))
    .addOption(
      durationOption(
        '--session-ttl',
        'how long attached holds outlive a dead sidecar',
        '10s',
      ).argParser(parseSessionTtl),
    )
    .option('--max-calls <count>', 'unary calls in flight', parseBudget, DEFAULT_MAX_CALLS)
    .option('--max-streams <count>', 'streams and waiting calls', parseBudget, DEFAULT_MAX_STREAMS)
    .addOption(logLevelOption())
    .addOption(logFormatOption());
}

export function sidecarOptions(store: string, flags: SidecarFlags): SidecarOptions {
  const { grpcPort, httpPort, adminPort, socket, podIp, podName, maxCalls, maxStreams } = flags;
  return {
    store,
    grpcPort,
    httpPort,
    adminPort,
    peerPort: flags.peers ? flags.peerPort : undefined,
    socket,
    podIp,
    podName,
    sessionTtlMs: flags.sessionTtl,
    maxCalls,
    maxStreams,
  };
}

function parsePodIp(text: string): string {
  // Other sidecars send to this address, so it cannot be "every interface".
  if (isIP(text) !== 0 && !/^[0.:]+$/.test(text)) return text;
  throw new InvalidArgumentError("Give the pod's own IP address.");
}

function parseSessionTtl(text: string): number {
  const ms = parseDuration(text);
  if (ms >= 1000 && ms <= 3_600_000) return ms;
  throw new InvalidArgumentError('Give a duration from 1s to 1h.');
}
