import type { Scenario } from '../scenario.ts';
import { stuckBacklog } from './backlog.ts';
import { busyKey, strictAfterCrash } from './crashes.ts';
import { hybridBurst, strictBurst, throttledCount } from './filling.ts';
import { hotKeyOfFew, hotKeyOfMany, streamBacklog } from './hot-key.ts';
import { manyTenants } from './many-tenants.ts';
import { crowdedTally, hotTally, tallyOnSmallTable } from './tally.ts';

export const COUNTER_SCENARIOS: readonly Scenario[] = [
  manyTenants,
  hybridBurst,
  strictBurst,
  throttledCount,
  busyKey,
  strictAfterCrash,
  hotKeyOfFew,
  hotKeyOfMany,
  streamBacklog,
  hotTally,
  tallyOnSmallTable,
  stuckBacklog,
  crowdedTally,
];
