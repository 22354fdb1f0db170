import { setFlagsFromString } from 'node:v8';

/**
 * V8 sizes its heap for the machine, and under load lets it grow to several times what is live.
 * A sidecar is paid for in every pod, so it collects sooner. These two flags are read at each
 * collection, so they work in a process that has already started, however it was started.
 */
export function keepHeapSmall(): void {
  const chosen = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (/semi[-_]space|heap[-_]growing/.test(chosen)) return;
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=20');
}
