// A key's state, for people.
import type { Claim, Holder, KeyState } from '../../client/index.ts';
import { formatDuration, formatTable, harmless, type Cell } from '../output.ts';

const HOLDER_HEADERS = ['OWNER', 'MODE', 'TOKEN', 'AGE', 'VALID FOR', 'DEPTH', 'PODS'];

/** A row for each holder, and one for a key that has none. */
export function formatKeyList(keys: readonly KeyState[]): string {
  const rows = keys.flatMap((state) => {
    const { lock, key, holders, waiters } = state;
    const cells = holders.length > 0 ? holders.map(holderCells) : [HOLDER_HEADERS.map(() => '')];
    return cells.map((holder) => [lock, key, stateCell(state), waiters.length, ...holder]);
  });
  return formatTable(['LOCK', 'KEY', 'STATE', 'WAITERS', ...HOLDER_HEADERS], rows);
}

function stateCell({ holders, closedForMs, unclean }: KeyState): string {
  const closed = closedForMs > 0 ? `closed ${formatDuration(closedForMs)}` : 'free';
  return `${holders.some(isLive) ? 'held' : closed}${unclean ? ', unclean' : ''}`;
}

export function formatKey(state: KeyState): string {
  const { holders, waiters, unclean, closedForMs } = state;
  const facts: Cell[][] = [
    ['Lock:', state.lock],
    ['Key:', state.key],
    ['State:', holders.some(isLive) ? 'held' : closedForMs > 0 ? 'closed' : 'free'],
    ['Version:', state.version],
  ];
  if (state.value !== undefined) facts.push(['Value:', state.value]);
  if (closedForMs > 0) facts.push(['Closed for:', formatDuration(closedForMs)]);
  if (unclean) {
    const { reason, owner, fencingToken } = unclean;
    facts.push(['Last end:', `${reason} (owner ${owner}, token ${fencingToken})`]);
  }
  const sections = [formatTable([], facts)];
  if (holders.length > 0) {
    const rows = holders.map((one) => [...holderCells(one), one.attached ? 'attached' : 'timed']);
    sections.push(`Holders:\n${formatTable([...HOLDER_HEADERS, 'KIND'], rows)}`);
  }
  if (waiters.length > 0) {
    const rows = waiters.map((one) => [
      one.owner,
      modeCell(one),
      one.pod,
      one.priority,
      formatDuration(one.ageMs),
    ]);
    const table = formatTable(['OWNER', 'MODE', 'POD', 'PRIORITY', 'WAITING FOR'], rows);
    sections.push(`Waiters, first to be served on top:\n${table}`);
  }
  return sections.join('\n\n');
}

export function formatWatchLine({ holders, version, value }: KeyState, at: Date): string {
  const names = holders
    .filter(isLive)
    .map((one) => `${one.owner} (${modeCell(one)}, token ${one.fencingToken})`);
  const held = names.length > 0 ? `held by ${names.join(', ')}` : 'free';
  const stored = value === undefined ? '' : `  version ${version}: ${value}`;
  return harmless(`${at.toISOString()}  ${held}${stored}`);
}

function holderCells(holder: Holder): Cell[] {
  return [
    holder.owner,
    modeCell(holder),
    holder.fencingToken,
    formatDuration(holder.ageMs),
    holder.expired ? 'expired' : formatDuration(holder.validForMs),
    holder.depth,
    holder.pods.join(', '),
  ];
}

function modeCell({ mode, permits, group }: Claim): string {
  return `${mode}${permits > 1 ? ` x${permits}` : ''}${group ? ` in ${group}` : ''}`;
}

function isLive(holder: Holder): boolean {
  return !holder.expired;
}
