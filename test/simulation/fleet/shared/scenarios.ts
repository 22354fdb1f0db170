// Scenarios about what all Locks and Counters of a store share.
import type { Scenario } from '../scenario.ts';
import { changedLimit } from './changed-limit.ts';
import { hotLockKey, hotQuotaKey } from './hot-tenant.ts';

export const SHARED_SCENARIOS: readonly Scenario[] = [changedLimit, hotLockKey, hotQuotaKey];
