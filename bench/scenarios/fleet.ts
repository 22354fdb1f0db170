// A model's figures: the peers' designs under the loads that the simulator gives our fleet.
import { Samples, type Findings } from '../figures.ts';
import { paperHotKey, pollingLine } from '../peers/modelled.ts';

/** Below about 330 ms, a thousand waiters read more than a partition gives. */
const POLLS_MS = [100, 400, 1000, 4000];

const UNITS = { writeUnits: 'write units', readUnits: 'read units' };

export async function modelledLine(runs: number): Promise<Findings> {
  const samples = new Samples({
    rate: 'grants a second',
    unserved: 'callers not served in 30 s',
    ...UNITS,
  });
  for (let seed = 1; seed <= runs; seed++) {
    for (const pollMs of POLLS_MS) {
      samples.add(`a lock that polls every ${pollMs} ms`, await pollingLine(seed, pollMs));
    }
  }
  return { table: samples.table('per grant'), targets: [] };
}

export async function modelledHotKey(runs: number): Promise<Findings> {
  const samples = new Samples({ medianMs: 'median add, ms', ...UNITS });
  for (let seed = 1; seed <= runs; seed++) {
    samples.add("the paper's design", await paperHotKey(seed));
  }
  return { table: samples.table('per add'), targets: [] };
}
