import type { Scenario } from '../scenario.ts';
import { manyTenants } from './many-tenants.ts';

export const COUNTER_SCENARIOS: readonly Scenario[] = [manyTenants];
