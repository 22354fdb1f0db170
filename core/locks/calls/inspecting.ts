// Reading keys for people and for leader election: inspect, list and watch.
import type { LockDefinition } from '../../definitions/types.ts';
import { invalid } from '../../input.ts';
import { retry } from '../../retry.ts';
import type { Item, Page } from '../../table.ts';
import type { KeyPage, KeyView, ListRequest } from '../api.ts';
import type { LockParts } from './call.ts';
import type { DriverPool, Snapshot } from '../keys/driver-pool.ts';
import { keyPrefix, namesOf } from '../item/layout.ts';
import { waitersBehind } from '../line/line-pool.ts';
import { draftOf, type Claim } from '../rules/state.ts';
import { viewOf } from '../rules/view.ts';

const ITEMS_PER_PAGE = 500;

export type LocalDepth = (claim: Claim) => number;

/** With the waiters that stand behind the front of a long line. */
export async function viewWhole(
  drivers: DriverPool,
  key: string,
  { state, facts }: Snapshot,
  localDepth?: LocalDepth,
): Promise<KeyView> {
  const behind = await waitersBehind(drivers, facts.definition, key, state);
  return viewOf(key, state, facts, localDepth, behind);
}

export const isClaimed = (item: Item): boolean => item.claims !== 0;

/** One page of the table. */
export async function scanKeys(
  drivers: DriverPool,
  lock: string | undefined,
  after: Item | undefined,
): Promise<Page> {
  const { runtime, table, catalog } = drivers.ports;
  if (lock !== undefined) await catalog.lock(lock);
  const scan = { pkPrefix: keyPrefix(lock), limit: ITEMS_PER_PAGE, after };
  return retry(runtime, () => table.scan(scan));
}

export async function listKeys(
  drivers: DriverPool,
  request: ListRequest,
  localDepth: LocalDepth,
): Promise<KeyPage> {
  const after = request.pageToken ? decodePageToken(request.pageToken) : undefined;
  const { includeClosed, includeUnclean } = request;
  const { items, next } = await scanKeys(drivers, request.lock, after);
  const wanted = includeClosed || includeUnclean ? items : items.filter(isClaimed);
  const views = wanted.map(async (item) => {
    const { lock, key } = namesOf(String(item.pk));
    const definition = await drivers.definitionOfHold(lock);
    const snapshot = await retry(drivers.ports.runtime, () => drivers.snapshot(definition, item));
    return viewWhole(drivers, key, snapshot, localDepth);
  });
  const token = next && Buffer.from(JSON.stringify([next.pk, next.sk])).toString('base64url');
  // A key that is only closed has a claim too.
  const keys = (await Promise.all(views)).filter(
    ({ holders, waiters, closedForMs, unclean }) =>
      holders.length + waiters.length > 0 ||
      (includeClosed && closedForMs > 0) ||
      (includeUnclean && unclean),
  );
  return { keys, nextPageToken: token };
}

function decodePageToken(token: string): Item {
  try {
    const [pk, sk] = JSON.parse(Buffer.from(token, 'base64url').toString()) as unknown[];
    if (typeof pk === 'string' && pk !== '' && typeof sk === 'string' && sk !== '')
      return { pk, sk };
  } catch {
    // Reported below, like any other shape.
  }
  throw invalid('pageToken is malformed; pass the nextPageToken of the previous page, unchanged');
}

export async function watchKey(
  { drivers, interruptions }: LockParts,
  definition: LockDefinition,
  key: string,
  signal: AbortSignal,
  listener: (view: KeyView) => void,
): Promise<void> {
  interruptions.check(signal);
  drivers.checkRoom();
  await drivers.at(definition, key).run({ apply: () => undefined });
  const driver = drivers.at(definition, key);
  let told: string | undefined;
  const look = (): void => {
    const facts = driver.facts();
    const view = viewOf(key, driver.state ?? draftOf(undefined, facts.now), facts);
    const holders = view.holders.map(({ token, mode, expired }) => [token, mode, expired]);
    const news = JSON.stringify([holders, view.version]);
    if (news !== told) listener(view);
    told = news;
  };
  await new Promise<void>((resolve, reject) => {
    const finish = (): void => {
      for (const stop of stops) stop();
      resolve();
    };
    // Silence would tell the watcher that the holder it last heard of still has the key.
    const fail = (error: unknown): void => {
      reject(error);
      finish();
    };
    const stops = [driver.subscribe(look, fail), interruptions.on(signal, finish)];
    if (interruptions.pending(signal)) finish();
    else look();
  });
  if (!signal.aborted) interruptions.check(undefined);
}
