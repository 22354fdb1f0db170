// Parsers for flags' values, and the flags that several commands share.
import { InvalidArgumentError, Option } from 'commander';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export const DEFAULT_PORTS = { grpc: 7420, http: 7421, admin: 7422, peer: 7423, store: 7424 };

export function parseInteger(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

export function matching(pattern: RegExp, advice: string): (text: string) => string {
  return (text) => {
    if (pattern.test(text)) return text;
    throw new InvalidArgumentError(advice);
  };
}

/** Reads `250ms`, `1.5s`, `1h30m` or `0` as milliseconds. */
export function parseDuration(text: string): number {
  if (text === '0') return 0;
  const parts = [...text.matchAll(/(\d+(?:\.\d+)?)(ms|s|m|h|d)/gy)];
  if (text === '' || parts.map(([part]) => part).join('') !== text) {
    throw new InvalidArgumentError('Give a duration with its unit, such as 500ms, 30s or 1h30m.');
  }
  const partsMs = parts.map(([, count, unit = '']) => Number(count) * (UNIT_MS[unit] ?? 0));
  return Math.round(partsMs.reduce((sum, ms) => sum + ms));
}

/** For a flag that may be given several times. */
export function collect(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}

export function portOption(flag: string, description: string, port: number): Option {
  return new Option(`${flag} <port>`, description).argParser(parseInteger(0, 65_535)).default(port);
}

/** The value is in milliseconds. */
export function durationOption(flag: string, description: string, fallback?: string): Option {
  const option = new Option(`${flag} <duration>`, description).argParser(parseDuration);
  return fallback === undefined ? option : option.default(parseDuration(fallback), fallback);
}

export function storeOption(): Option {
  return new Option(
    '--store <name>',
    'the store, whose tables are NAME-locks and NAME-counters',
  ).makeOptionMandatory();
}

export function addressOption(): Option {
  return new Option('--address <host:port>', "the sidecar's gRPC address, or unix:PATH").default(
    `127.0.0.1:${DEFAULT_PORTS.grpc}`,
  );
}

export interface LogOptions {
  readonly logLevel: string;
  readonly logFormat: 'auto' | 'json' | 'pretty';
}

export function logLevelOption(): Option {
  return new Option('--log-level <level>', 'the least severe level to log; debug shows every call')
    .choices(['debug', 'info', 'warn', 'error'])
    .default('info');
}

export function logFormatOption(): Option {
  return new Option('--log-format <format>', 'auto is pretty on a terminal and JSON elsewhere')
    .choices(['auto', 'json', 'pretty'])
    .default('auto');
}
