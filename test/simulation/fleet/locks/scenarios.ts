import type { Scenario } from '../scenario.ts';
import { freeBatches, rivalBatches } from './batches.ts';
import { farPath, farReader, farWriter } from './far-holder.ts';
import { impatientLine, longLine, shortLine } from './lines.ts';
import { fullLine } from './full-line.ts';
import { manyKeys } from './many-keys.ts';
import { busyPool, readersAndWriters } from './sharing.ts';
import { smallTable } from './small-table.ts';

export const LOCK_SCENARIOS: readonly Scenario[] = [
  manyKeys,
  shortLine,
  longLine,
  impatientLine,
  fullLine,
  busyPool,
  readersAndWriters,
  farPath,
  farReader,
  farWriter,
  smallTable,
  freeBatches,
  rivalBatches,
];
