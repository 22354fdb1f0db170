import type { Scenario } from '../scenario.ts';
import { manyKeys } from './many-keys.ts';

export const LOCK_SCENARIOS: readonly Scenario[] = [manyKeys];
