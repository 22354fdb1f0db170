// The item that sidecars poll. It changes in the same transaction as any definition, and carries
// the latest changes themselves: a large fleet that read all definitions anew at each change would
// take minutes, since they lie in one partition.
import { createHash } from 'node:crypto';
import { FORMAT } from '../format.ts';
import type { Item } from '../table.ts';
import { patchBetween, patched, type Patch } from './patch.ts';

/** Keeps the item within the 4 KB of one read unit. */
const MAX_HISTORY_BYTES = 3_900;

/** One definition's item, by its sort key. It is missing before a creation and after a removal. */
export interface Replacement {
  readonly sk: string;
  readonly before: Item | undefined;
  readonly after: Item | undefined;
}

/** One transaction. It leads to the `from` of the next step, or to the item's revision. */
interface Step {
  readonly from: unknown;
  readonly edits: readonly Edit[];
}

interface Edit {
  readonly sk: string;
  /** A digest of the text that results. A removal has only its `sk`. */
  readonly digest?: string;
  readonly v?: number;
  readonly patch?: Patch;
}

/** The item that follows `seen`, with as many of the latest steps as fit. */
export function nextRevision(
  seen: Item | undefined,
  revision: string,
  replacements: readonly Replacement[],
): Item {
  const steps = [
    ...stepsOf(seen),
    { from: seen?.revision ?? null, edits: replacements.map(toEdit) },
  ];
  while (Buffer.byteLength(JSON.stringify(steps)) > MAX_HISTORY_BYTES) steps.shift();
  return { v: FORMAT, revision, steps: JSON.stringify(steps) };
}

/**
 * The definition items, by sort key, brought from revision `from` to that of `latest`. Undefined
 * if its history does not lead there.
 */
export function replay(
  items: ReadonlyMap<string, Item>,
  from: unknown,
  latest: Item | undefined,
): Map<string, Item> | undefined {
  const steps = stepsOf(latest);
  const first = steps.findIndex((step) => step.from === (from ?? null));
  if (first < 0) return undefined;
  const result = new Map(items);
  for (const { sk, digest, v, patch } of steps.slice(first).flatMap(({ edits }) => edits)) {
    if (!patch) {
      result.delete(sk);
      continue;
    }
    const definition = patched(textOf(result.get(sk)), patch);
    // The items were read after their revision, so they may be newer than this step.
    if (digestOf(definition) !== digest) return undefined;
    result.set(sk, { sk, v, definition });
  }
  return result;
}

function toEdit({ sk, before, after }: Replacement): Edit {
  const text = textOf(after);
  if (text === undefined) return { sk };
  return {
    sk,
    digest: digestOf(text),
    v: Number(after?.v),
    patch: patchBetween(textOf(before), text),
  };
}

/** Version 0.1.0 writes no steps. */
function stepsOf(item: Item | undefined): Step[] {
  return item?.v === FORMAT && typeof item.steps === 'string' ? JSON.parse(item.steps) : [];
}

function textOf(item: Item | undefined): string | undefined {
  return item?.definition as string | undefined;
}

function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 16);
}
