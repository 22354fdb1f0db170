// Judges the locks only by what their callers were told, and when.

export interface Span {
  readonly from: number;
  readonly until: number;
}

/** What one hold has of one key. */
export interface HeldKey {
  /** With the lock's name. */
  readonly key: string;
  readonly owner: string;
  readonly token: bigint;
  /** The part of the key that it takes: 1 when exclusive, a semaphore's share, or `shared`. */
  readonly share: number | 'shared';
  readonly askedAt: number;
  readonly grantedAt: number;
  /** Each promise of validity, from its arrival. */
  readonly promises: Span[];
  /** When the caller let go, or was told that the hold had ended. */
  endedAt: number;
  /** When it sent a release whose answer was that nobody had come between. */
  undisturbedUntil?: number;
}

const describe = ({ owner, token, share, grantedAt }: HeldKey) =>
  `${owner} (token ${token}, share ${share}, granted at ${Math.round(grantedAt)} ms)`;

export function checkHistory(heldKeys: readonly HeldKey[]): string[] {
  return [...Map.groupBy(heldKeys, ({ key }) => key)].flatMap(([key, own]) =>
    [...overlaps(own), ...tokensOutOfOrder(own), ...falseReassurances(own)].map(
      (text) => `${key}: ${text}`,
    ),
  );
}

function* overlaps(heldKeys: readonly HeldKey[]): Generator<string> {
  const spans = heldKeys
    .flatMap((heldKey) =>
      heldKey.promises.map(({ from, until }) => ({
        heldKey,
        from,
        until: Math.min(until, heldKey.endedAt),
      })),
    )
    .filter(({ from, until }) => from < until)
    .sort((a, b) => a.from - b.from);
  let open: typeof spans = [];
  for (const span of spans) {
    open = [...open.filter(({ until }) => until > span.from), span];
    const holders = [...new Map(open.map(({ heldKey }) => [heldKey.owner, heldKey])).values()];
    const readers = holders.some(({ share }) => share === 'shared') ? 1 : 0;
    const taken = holders.reduce(
      (sum, { share }) => sum + (share === 'shared' ? 0 : share),
      readers,
    );
    if (taken > 1)
      yield `L1: valid together at ${Math.round(span.from)} ms: ${holders.map(describe).join(', ')}`;
  }
}

/** An exclusive hold asked for after another owner was granted must have the larger token. */
function* tokensOutOfOrder(heldKeys: readonly HeldKey[]): Generator<string> {
  const byToken = heldKeys.toSorted((a, b) => Number(a.token - b.token));
  let lastAsked: HeldKey | undefined;
  for (const [index, heldKey] of byToken.entries()) {
    const twin = byToken[index - 1];
    if (twin?.token === heldKey.token && twin.owner !== heldKey.owner) {
      yield `L2: one token for ${describe(twin)} and ${describe(heldKey)}`;
    }
    if (lastAsked && lastAsked.askedAt > heldKey.grantedAt && lastAsked.owner !== heldKey.owner) {
      yield `L2: ${describe(lastAsked)} has a smaller token than the earlier ${describe(heldKey)}`;
    }
    if (heldKey.share === 1 && heldKey.askedAt > (lastAsked?.askedAt ?? -1)) lastAsked = heldKey;
  }
}

function* falseReassurances(heldKeys: readonly HeldKey[]): Generator<string> {
  const byToken = heldKeys.toSorted((a, b) => Number(b.token - a.token));
  let firstSuccessor: HeldKey | undefined;
  for (const heldKey of byToken) {
    const told = heldKey.share === 1 ? (heldKey.undisturbedUntil ?? -1) : -1;
    if (
      firstSuccessor &&
      firstSuccessor.grantedAt < told &&
      firstSuccessor.owner !== heldKey.owner
    ) {
      yield `L5: ${describe(heldKey)} was told that nobody came between, but ${describe(firstSuccessor)} did`;
    }
    if (heldKey.grantedAt < (firstSuccessor?.grantedAt ?? Infinity)) firstSuccessor = heldKey;
  }
}
