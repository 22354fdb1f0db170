// Durations as manifests and JSON requests write them. A sidecar loads this, so it needs no zod.

/** The part of Go's syntax, which CEL reads, that always gives whole milliseconds. */
export const DURATION = /^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$/;
export const MAX_DURATION_LENGTH = 32;
export const DURATION_RULE = 'must be a duration in ms, s, m or h, such as 30s or 1h30m';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** `M` is left out, since it may mean months. */
const SPELLINGS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|millis(econds?)?)$/i, 1],
  [/^s(ec(ond)?s?)?$/i, 1000],
  [/^(m|[Mm]in(ute)?s?)$/, 60_000],
  [/^h((ou)?rs?)?$/i, 3_600_000],
  [/^d(ays?)?$/i, 86_400_000],
  [/^w(eeks?)?$/i, 604_800_000],
];

export function durationMs(text: string): number {
  let total = 0;
  for (const [, count, unit = ''] of text.matchAll(/([0-9.]+)(ms|[hms])/g)) {
    total += Math.round(Number(count) * (UNIT_MS[unit] ?? NaN));
  }
  return total;
}

export function durationText(ms: number): string {
  const unit = ['h', 'm', 's'].find((name) => ms >= 1 && ms % (UNIT_MS[name] ?? NaN) === 0);
  return unit ? `${ms / (UNIT_MS[unit] ?? NaN)}${unit}` : `${ms}${ms === 0 ? 's' : 'ms'}`;
}

/** How to write what `1d` or `5 minutes` means, where that is plain. */
export function respelledDuration(text: string): string | undefined {
  if (text.length > MAX_DURATION_LENGTH || DURATION.test(text)) return undefined;
  if (text === '0') return '0s';
  const parts = [...text.matchAll(/\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*/giy)];
  if (parts.length === 0 || parts.map(([part]) => part).join('') !== text) return undefined;
  let ms = 0;
  for (const [, count, unit = ''] of parts) {
    ms += Number(count) * (SPELLINGS.find(([spelling]) => spelling.test(unit))?.[1] ?? NaN);
  }
  return Number.isSafeInteger(ms) ? durationText(ms) : undefined;
}
