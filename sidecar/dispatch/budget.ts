import type { Subject } from './subjects.ts';

/**
 * A key may have nine places for each that is still free. So one key fills nine tenths at most,
 * several busy keys share alike, and they always leave some places to the others.
 */
const PLACES_PER_FREE = 9;

/** A number of places for calls, of which no key can take all. */
export class Budget {
  readonly size: number;
  taken = 0;
  readonly #bySubject = new Map<Subject, number>();

  constructor(size: number) {
    this.size = size;
  }

  takenBy(subject: Subject): number {
    return this.#bySubject.get(subject) ?? 0;
  }

  /** The first of these that has its share. When no place is free, that is the first of all. */
  overShare(subjects: readonly Subject[]): Subject | undefined {
    const share = PLACES_PER_FREE * (this.size - this.taken);
    return subjects.find((subject) => this.takenBy(subject) >= share);
  }

  hasRoom(subjects: readonly Subject[]): boolean {
    return this.taken < this.size && this.overShare(subjects) === undefined;
  }

  count(subjects: readonly Subject[], change: 1 | -1): void {
    this.taken += change;
    for (const subject of subjects) {
      const places = this.takenBy(subject) + change;
      if (places > 0) this.#bySubject.set(subject, places);
      else this.#bySubject.delete(subject);
    }
  }
}
