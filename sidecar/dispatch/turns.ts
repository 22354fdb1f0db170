import type { Subject } from './subjects.ts';

/** A line for each key. The keys take turns. */
export class Turns<Waiting> {
  readonly #lines = new Map<Subject, Waiting[]>();

  get isEmpty(): boolean {
    return this.#lines.size === 0;
  }

  has(subject: Subject): boolean {
    return this.#lines.has(subject);
  }

  add(subject: Subject, waiting: Waiting): void {
    const line = this.#lines.get(subject);
    if (line) line.push(waiting);
    else this.#lines.set(subject, [waiting]);
  }

  /** From the first key that may go, which then moves behind the others. */
  take(mayGo: (subject: Subject) => boolean): { subject: Subject; waiting: Waiting } | undefined {
    for (const [subject, line] of this.#lines) {
      if (!mayGo(subject)) continue;
      const waiting = line.shift() as Waiting;
      this.#lines.delete(subject);
      if (line.length > 0) this.#lines.set(subject, line);
      return { subject, waiting };
    }
    return undefined;
  }

  /** Empties one key's line, or all of them. */
  remove(subject: Subject | undefined): Waiting[] {
    return (subject === undefined ? [...this.#lines.keys()] : [subject]).flatMap((each) => {
      const line = this.#lines.get(each) ?? [];
      this.#lines.delete(each);
      return line;
    });
  }
}
