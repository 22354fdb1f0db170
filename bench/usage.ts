// What Linux says of a process.
import { readdirSync, readFileSync } from 'node:fs';

import { sum } from './figures.ts';

export interface Usage {
  residentMb(): number;
  peakMb(): number;
  /** So far, on all of its threads. */
  cpuMs(): number;
}

export function usageOf(pid: number | undefined): Usage {
  const read = (file: string): string => readFileSync(`/proc/${pid}/${file}`, 'utf8');
  const megabytes = (field: string): number =>
    (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(read('status'))?.[1]) * 1024) / 1e6;
  const threads = (): string[] => readdirSync(`/proc/${pid}/task`);
  return {
    residentMb: () => megabytes('VmRSS'),
    peakMb: () => megabytes('VmHWM'),
    cpuMs: () => sum(threads().map((id) => parseInt(read(`task/${id}/schedstat`)))) / 1e6,
  };
}
