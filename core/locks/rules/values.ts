// A key's value, and which releases have stored theirs.
import { RELEASES_REMEMBERED } from './ending.ts';
import type { KeyState } from './state.ts';

export const MARK_LENGTH = 6;
const MARKS_LENGTH = RELEASES_REMEMBERED * MARK_LENGTH;

/** The value of one release, or of one call to publish. */
export interface Written {
  readonly text: string;
  /** The hold that is released, or the id of that call. */
  readonly writer: string;
  /** A digest of the two and of a released hold's tokens, of `MARK_LENGTH`. */
  readonly mark: string;
}

/** Whether an earlier try of this release stored its value. */
export function stored(state: KeyState | undefined, { text, writer, mark }: Written): boolean {
  if (!state) return false;
  // Release 0.1.0 leaves no mark.
  if (state.writer === writer && state.value === text) return true;
  for (let at = 0; at < state.writers.length; at += MARK_LENGTH) {
    if (state.writers.startsWith(mark, at)) return true;
  }
  return false;
}

/** Whether later marks can have pushed out that of a value stored on top of this version. */
export function markPushedOut({ writers, version }: KeyState, replaced: number): boolean {
  return writers.length === MARKS_LENGTH && version > replaced + RELEASES_REMEMBERED;
}

/** Stores the value once, however often its release is repeated. */
export function store(draft: KeyState, value: Written): void {
  if (!stored(draft, value)) overwrite(draft, value);
}

export function overwrite(draft: KeyState, value: Written): void {
  draft.value = value.text;
  draft.writer = value.writer;
  draft.writers = (draft.writers + value.mark).slice(-MARKS_LENGTH);
  draft.version++;
}

export function publish(draft: KeyState, value: Written): void {
  if (value.text !== draft.value) store(draft, value);
}
