// The hours, days, weeks and months of a time zone. Weeks start on Monday.
import type { PeriodUnit } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';

const MINUTE_MS = 60_000;
const HOUR_MS = 3_600_000;
const DAY_MS = 86_400_000;
const LONGEST_MS = 32 * DAY_MS;
const MAX_REMEMBERED = 64;

export interface Period {
  /** Part of the stored format: `2026-12-24T06:00Z`, `2026-12-24`, `2026-12-21W` or `2026-12`. */
  readonly name: string;
  /** In milliseconds since the epoch. `end` is the start of the next one. */
  readonly start: number;
  readonly end: number;
}

const calendars = new Map<string, Calendar>();

export function periodAt(unit: PeriodUnit, timeZone: string | undefined, time: number): Period {
  const id = `${unit} ${timeZone}`;
  const calendar = calendars.get(id) ?? new Calendar(unit, timeZone);
  calendars.set(id, calendar);
  return calendar.periodAt(time);
}

class Calendar {
  readonly #unit: PeriodUnit;
  /** Absent for UTC, which spares the process the time zone data. */
  readonly #wallClock: Intl.DateTimeFormat | undefined;
  #remembered: Period[] = [];

  constructor(unit: PeriodUnit, timeZone: string | undefined) {
    this.#unit = unit;
    this.#wallClock = timeZone === undefined ? undefined : wallClockOf(timeZone);
  }

  periodAt(time: number): Period {
    const known = this.#remembered.find(({ start, end }) => start <= time && time < end);
    if (known) return known;
    // Names sort as their periods do. Searching for where the name changes finds the edge also
    // where a change of the clocks skips midnight or repeats it.
    const minute = Math.floor(time / MINUTE_MS) * MINUTE_MS;
    const name = this.#nameAt(minute);
    const period = {
      name,
      start: firstMinute(minute - LONGEST_MS, minute, (at) => this.#nameAt(at) >= name),
      end: firstMinute(minute, minute + LONGEST_MS, (at) => this.#nameAt(at) > name),
    };
    this.#remembered = [period, ...this.#remembered.slice(0, MAX_REMEMBERED)];
    return period;
  }

  #nameAt(minute: number): string {
    const local = this.#local(minute);
    const text = (time: number, length: number): string =>
      new Date(time).toISOString().slice(0, length);
    switch (this.#unit) {
      case 'Hour':
        // By UTC, so that the hour that is repeated in autumn is a period of its own.
        return `${text(minute - (local % HOUR_MS), 16)}Z`;
      case 'Day':
        return text(local, 10);
      case 'Week':
        return `${text(local - ((new Date(local).getUTCDay() + 6) % 7) * DAY_MS, 10)}W`;
      case 'Month':
        return text(local, 7);
    }
  }

  /** What the zone's clocks show, read as if it were UTC. */
  #local(minute: number): number {
    if (!this.#wallClock) return minute;
    const parts = this.#wallClock.formatToParts(minute);
    const part = (name: string): number => Number(parts.find(({ type }) => type === name)?.value);
    return Date.UTC(part('year'), part('month') - 1, part('day'), part('hour'), part('minute'));
  }
}

function wallClockOf(timeZone: string): Intl.DateTimeFormat {
  try {
    return new Intl.DateTimeFormat('en-US', {
      timeZone,
      hourCycle: 'h23',
      year: 'numeric',
      month: 'numeric',
      day: 'numeric',
      hour: 'numeric',
      minute: 'numeric',
    });
  } catch {
    const message = `time zone ${quote(timeZone)} is unknown to this Node; upgrade Tallylock here`;
    throw new TallylockError('failed_precondition', message);
  }
}

/** The first minute after `before` at which the test holds. It holds from then until `after`. */
function firstMinute(before: number, after: number, holds: (minute: number) => boolean): number {
  let [low, high] = [before / MINUTE_MS, after / MINUTE_MS];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (holds(middle * MINUTE_MS)) high = middle;
    else low = middle;
  }
  return high * MINUTE_MS;
}
