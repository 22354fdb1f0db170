// Reading keys for people and for leader election: inspect, list and watch.
import type { LockDefinition } from '../../definitions/types.ts';
import { invalid } from '../../input.ts';
import { retry } from '../../retry.ts';
import type { Item, Page } from '../../table.ts';
import type { KeyPage, KeyView, ListRequest } from '../api.ts';
import type { Office } from './call.ts';
import type { Desks } from '../keys/desks.ts';
import { keyPrefix, namesOf } from '../item/layout.ts';
import { draftOf, type Claim } from '../rules/state.ts';
import { viewOf } from '../rules/view.ts';

const ITEMS_PER_PAGE = 500;

export type LocalDepth = (claim: Claim) => number;

/** One page of the table, reduced to the keys that have claims. */
export async function scanClaimed(
  desks: Desks,
  lock: string | undefined,
  after: Item | undefined,
): Promise<Page> {
  const { runtime, table, catalog } = desks.ports;
  if (lock !== undefined) await catalog.lock(lock);
  const scan = { pkPrefix: keyPrefix(lock), limit: ITEMS_PER_PAGE, after };
  const { items, next } = await retry(runtime, () => table.scan(scan));
  return { items: items.filter((item) => item.claims !== 0), next };
}

export async function listKeys(
  desks: Desks,
  request: ListRequest,
  localDepth: LocalDepth,
): Promise<KeyPage> {
  const after = request.pageToken ? decodePageToken(request.pageToken) : undefined;
  const { items, next } = await scanClaimed(desks, request.lock, after);
  const views = items.map(async (item) => {
    const { lock, key } = namesOf(String(item.pk));
    const definition = await desks.definitionOfHold(lock);
    const { state, moment } = await retry(desks.ports.runtime, () => desks.sight(definition, item));
    return viewOf(key, state, moment, localDepth);
  });
  const token = next && Buffer.from(JSON.stringify([next.pk, next.sk])).toString('base64url');
  return { keys: await Promise.all(views), nextPageToken: token };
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
  { desks, interruptions }: Office,
  definition: LockDefinition,
  key: string,
  signal: AbortSignal,
  listener: (view: KeyView) => void,
): Promise<void> {
  interruptions.check(signal);
  desks.checkRoom();
  await desks.at(definition, key).run({ apply: () => undefined });
  const desk = desks.at(definition, key);
  let told: string | undefined;
  const look = (): void => {
    const moment = desk.moment();
    const view = viewOf(key, desk.state ?? draftOf(undefined, moment.now), moment);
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
    const stops = [desk.subscribe(look, fail), interruptions.on(signal, finish)];
    if (interruptions.pending(signal)) finish();
    else look();
  });
  if (!signal.aborted) interruptions.check(undefined);
}
