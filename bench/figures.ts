// What a scenario finds: one number per run for each figure, and the targets that they answer to.

/** One value per run. */
export type Series = readonly number[];

export interface Table {
  readonly headers: readonly string[];
  readonly rows: readonly { readonly subject: string; readonly cells: readonly Series[] }[];
}

export type Target = { readonly what: string; readonly values: Series } & (
  { readonly atMost: number } | { readonly atLeast: number }
);

export interface Panel {
  readonly title: string;
  readonly bars: readonly { readonly subject: string; readonly values: Series }[];
}

export interface Findings {
  readonly table: Table;
  readonly targets: readonly Target[];
  readonly panels?: readonly Panel[];
}

/** By nearest rank, so it is always a value that was seen. */
export function percentile(values: Series, percent: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil((sorted.length * percent) / 100) - 1)] ?? NaN;
}

export function median(values: Series): number {
  return (
    (percentile(values, 50) -
      percentile(
        values.map((value) => -value),
        50,
      )) /
    2
  );
}

export function sum(values: Series): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Run by run, so that a slow minute slows both sides. */
export function ratio(top: Series, bottom: Series): Series {
  return top.map((value, run) => value / (bottom[run] ?? NaN));
}

/** A figure that could not be measured is not a number, and misses its target. */
export function isMet(target: Target): boolean {
  const value = median(target.values);
  return 'atMost' in target ? value <= target.atMost : value >= target.atLeast;
}

/** The figures of several subjects, run by run. */
export class Samples<Figure extends string> {
  readonly #headers: Record<Figure, string>;
  readonly #runs = new Map<string, Record<Figure, number>[]>();

  constructor(headers: Record<Figure, string>) {
    this.#headers = headers;
  }

  add(subject: string, figures: Record<Figure, number>): void {
    this.#runs.set(subject, [...(this.#runs.get(subject) ?? []), figures]);
  }

  of(subject: string, figure: Figure): Series {
    const runs = this.#runs.get(subject);
    if (!runs) throw new Error(`"${subject}" was not measured`);
    return runs.map((figures) => figures[figure]);
  }

  /** For each run, the value that `pick` takes from among these subjects. */
  among(
    subjects: readonly string[],
    figure: Figure,
    pick: (...values: number[]) => number,
  ): Series {
    const all = subjects.map((subject) => this.of(subject, figure));
    return (all[0] ?? []).map((_, run) => pick(...all.map((series) => series[run] ?? NaN)));
  }

  table(corner = ''): Table {
    const figures = Object.keys(this.#headers) as Figure[];
    return {
      headers: [corner, ...figures.map((figure) => this.#headers[figure])],
      rows: [...this.#runs.keys()].map((subject) => ({
        subject,
        cells: figures.map((figure) => this.of(subject, figure)),
      })),
    };
  }

  panel(title: string, figure: Figure, subjects = [...this.#runs.keys()]): Panel {
    return {
      title,
      bars: subjects.map((subject) => ({ subject, values: this.of(subject, figure) })),
    };
  }
}
