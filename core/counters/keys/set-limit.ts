// SetLimit. The assignment lives on the key's best-effort count, which every add is conditional on.
// A Counter with a period has a count for each one: adds read the assignment beside it, and a copy
// on the counts in use stops those that read it a moment too early.
import type { Catalog, CounterDefinition } from '../../definitions/types.ts';
import { quote, TallylockError } from '../../errors.ts';
import { checkFormat, updateItem } from '../../format.ts';
import { invalid } from '../../input.ts';
import { retry } from '../../retry.ts';
import type { Change, Item } from '../../table.ts';
import type { CounterKey, CounterPorts, SetLimitRequest } from '../api.ts';
import { decodeAssignment, noAssignmentAfter, setAssignment } from '../items/assignment.ts';
import type { Assignment } from '../items/assignment.ts';
import { readBestEffort } from '../items/counts.ts';
import { firstChanges } from '../items/key-index.ts';
import { bestEffortKey } from '../items/layout.ts';
import { placesBetween } from '../periods/place.ts';
import { untilDecided } from '../writing/rounds.ts';

/** More than any two sidecars differ by in their idea of the store's time. */
const CLOCK_SPREAD_MS = 10_000;

/** Gives the definition that allows the request, which may have been saved a moment ago. */
export async function allowingDefinition(
  catalog: Catalog,
  known: CounterDefinition,
  request: SetLimitRequest,
): Promise<CounterDefinition> {
  if (request.plan !== undefined && request.limit !== undefined) {
    throw invalid('give plan or limit, not both');
  }
  if (!objection(known, request)) return known;
  await catalog.refresh?.();
  const definition = await catalog.counter(known.name);
  const error = objection(definition, request);
  if (error) throw error;
  return definition;
}

function objection(
  { name, plans, adjustable }: CounterDefinition,
  { plan, limit }: SetLimitRequest,
): TallylockError | undefined {
  const refusal = (why: string): TallylockError =>
    new TallylockError('failed_precondition', `Counter ${quote(name)} ${why}`);
  const listed = `plans: ${[...(plans?.keys() ?? [])].sort().map(quote).join(', ')}`;
  if (!plans && !adjustable) {
    return refusal('has no plans and is not adjustable, so only its manifest sets its limits');
  }
  if (limit !== undefined && !adjustable) {
    return refusal(`is not adjustable; give a plan in place of a number (${listed})`);
  }
  if (plan === undefined || plans?.has(plan)) return undefined;
  if (!plans) return refusal('has no plans; give a number in place of a plan');
  return invalid(`plan ${quote(plan)} is not declared in Counter ${quote(name)} (${listed})`);
}

export async function assignLimit(
  ports: CounterPorts,
  definition: CounterDefinition,
  { counter, key, plan, limit }: SetLimitRequest,
): Promise<void> {
  const of = { counter, key };
  let { item } = await readBestEffort(ports, of);
  // Written even if it is there already, or a late write of an earlier call could still replace it.
  const assigned = await untilDecided(of, async () => {
    const at = ports.storeClock.now().latest;
    const next = { n: decodeAssignment(item).n + 1, at, plan, limit };
    item = await store(ports, of, next, firstChanges(of, item));
    const found = decodeAssignment(item);
    return found.plan === plan && String(found.limit) === String(limit) ? found : undefined;
  });
  if (!definition.period) return;
  const { earliest, latest } = ports.storeClock.now();
  const [from, until] = [earliest - CLOCK_SPREAD_MS, latest + CLOCK_SPREAD_MS];
  for (const place of placesBetween(definition, key, from, until)) {
    await store(ports, place, assigned, firstChanges(place, undefined));
  }
}

/** Unless the count has this assignment or a later one. Returns the count as it then stands. */
async function store(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  assignment: Assignment,
  changes: readonly Change[],
): Promise<Item | undefined> {
  const isNewest = noAssignmentAfter(assignment.n - 1);
  const write = updateItem(bestEffortKey(of), [setAssignment(assignment), ...changes], isNewest);
  const { item } = await retry(runtime, () => table.write(write));
  if (item) checkFormat(item);
  return item;
}
