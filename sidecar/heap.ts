// V8 sizes its heap for the machine, and under load lets it grow to several times what is live.
// A sidecar is paid for in every pod, so it collects sooner. These flags are read at each
// collection, so they work in a process that has already started, however it was started.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** Of each half. With less, most calls in flight outlive two collections and are promoted. */
const MAX_YOUNG_BYTES = 8 * 2 ** 20;

function isChosenByUser(): boolean {
  return /semi[-_]space|heap[-_]growing/.test(
    [...process.execArgv, process.env.NODE_OPTIONS].join(' '),
  );
}

export function keepHeapSmall(): void {
  if (isChosenByUser()) return;
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=10');
  // On a heap this small, waking other threads costs more than they save.
  setFlagsFromString('--no-parallel-scavenge');
}

/** What one half can hold. Its `space_size` will not do: that swings with each full collection. */
export function youngCapacity(): number {
  const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space');
  return young ? young.space_used_size + young.space_available_size : Infinity;
}

/** Lets the young generation grow again, up to a bound that V8 itself takes only at its start. */
export function growHeapUnderLoad(): void {
  if (isChosenByUser()) return;
  let factor = 1;
  new PerformanceObserver(() => {
    const next = youngCapacity() <= MAX_YOUNG_BYTES / 2 ? 2 : 1;
    if (next !== factor) setFlagsFromString(`--semi-space-growth-factor=${(factor = next)}`);
  }).observe({ type: 'gc' });
}
