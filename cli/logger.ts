import { pino, type Logger } from 'pino';
import type { LogOptions } from './options.ts';

export function isPretty({ logFormat }: LogOptions): boolean {
  return logFormat === 'pretty' || (logFormat === 'auto' && process.stdout.isTTY);
}

/** Logs to standard output: JSON lines, or readable ones on a terminal. */
export async function createLogger(options: LogOptions): Promise<Logger> {
  const settings = {
    level: options.logLevel,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  if (!isPretty(options)) return pino(settings);
  const { default: pretty } = await import('pino-pretty');
  return pino(settings, pretty({ sync: true, singleLine: true, translateTime: 'SYS:HH:MM:ss.l' }));
}

/** Programs wait for this line, so it is written at every log level. */
export function logReady(log: Logger, fields: { ports: object; [field: string]: unknown }): void {
  log.child({}, { level: 'info' }).info(fields, 'ready');
}
