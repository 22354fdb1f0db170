// `google.protobuf.Duration` to and from the milliseconds that the rest of the code counts in.

export interface DurationFields {
  readonly seconds: bigint;
  readonly nanos: number;
}

/** Rounds down to a whole microsecond, so a validity is never overstated. */
export function toDuration(ms: number): DurationFields {
  const micros = Math.trunc(ms * 1000);
  return { seconds: BigInt(Math.trunc(micros / 1e6)), nanos: (micros % 1e6) * 1000 };
}

export function toMs(duration: DurationFields): number;
export function toMs(duration: DurationFields | undefined): number | undefined;
export function toMs(duration: DurationFields | undefined): number | undefined {
  return duration && Number(duration.seconds) * 1000 + duration.nanos / 1e6;
}
