// `counters set-limit` and `counters remove`.
import { quote } from '../../core/errors.ts';
import { invalid } from '../../core/input.ts';
import { formatJson, print } from '../output.ts';
import { note } from './note.ts';
import type { SourceOptions } from '../source.ts';
import { withCounters } from './connect.ts';
import { printUsage } from './read.ts';

export interface LimitOptions extends SourceOptions {
  readonly plan?: string;
  readonly limit?: bigint;
}

export async function setLimit(counter: string, key: string, options: LimitOptions): Promise<void> {
  const { plan, limit, output } = options;
  // An unset shell variable must not take a customer off their plan.
  if (plan === '') throw invalid('--plan is empty; leave it out to clear the plan');
  const usage = await withCounters(options, (calls) =>
    calls.setLimit({ counter, key, plan, limit }),
  );
  printUsage({ counter, key }, usage, output);
  if (plan === undefined && limit === undefined) {
    note("with neither --plan nor --limit, the key's own plan or number was cleared");
  }
  if (limit !== undefined && usage.limit !== limit) note("the manifest's overrides come first");
}

export async function remove(
  counter: string,
  key: string,
  id: string,
  options: SourceOptions,
): Promise<void> {
  const removed = await withCounters(options, (calls) => calls.remove({ counter, key, id }));
  if (options.output === 'json') return print(formatJson({ counter, key, id, removed }));
  print(removed ? `Removed ${quote(id)}.` : `${quote(id)} is not counted, so nothing changed.`);
}
