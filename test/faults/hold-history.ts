// Judges the locks only by what their callers were told, and when.

export interface Span {
  readonly from: number;
  readonly until: number;
}

/** One hold's stake in one key. */
export interface Stake {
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

const describe = ({ owner, token, share, grantedAt }: Stake) =>
  `${owner} (token ${token}, share ${share}, granted at ${Math.round(grantedAt)} ms)`;

export function checkHistory(stakes: readonly Stake[]): string[] {
  return [...Map.groupBy(stakes, ({ key }) => key)].flatMap(([key, own]) =>
    [...overlaps(own), ...tokensOutOfOrder(own), ...falseReassurances(own)].map(
      (text) => `${key}: ${text}`,
    ),
  );
}

function* overlaps(stakes: readonly Stake[]): Generator<string> {
  const spans = stakes
    .flatMap((stake) =>
      stake.promises.map(({ from, until }) => ({
        stake,
        from,
        until: Math.min(until, stake.endedAt),
      })),
    )
    .filter(({ from, until }) => from < until)
    .sort((a, b) => a.from - b.from);
  let open: typeof spans = [];
  for (const span of spans) {
    open = [...open.filter(({ until }) => until > span.from), span];
    const holders = [...new Map(open.map(({ stake }) => [stake.owner, stake])).values()];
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
function* tokensOutOfOrder(stakes: readonly Stake[]): Generator<string> {
  const byToken = stakes.toSorted((a, b) => Number(a.token - b.token));
  let lastAsked: Stake | undefined;
  for (const [index, stake] of byToken.entries()) {
    const twin = byToken[index - 1];
    if (twin?.token === stake.token && twin.owner !== stake.owner) {
      yield `L2: one token for ${describe(twin)} and ${describe(stake)}`;
    }
    if (lastAsked && lastAsked.askedAt > stake.grantedAt && lastAsked.owner !== stake.owner) {
      yield `L2: ${describe(lastAsked)} has a smaller token than the earlier ${describe(stake)}`;
    }
    if (stake.share === 1 && stake.askedAt > (lastAsked?.askedAt ?? -1)) lastAsked = stake;
  }
}

function* falseReassurances(stakes: readonly Stake[]): Generator<string> {
  const byToken = stakes.toSorted((a, b) => Number(b.token - a.token));
  let firstSuccessor: Stake | undefined;
  for (const stake of byToken) {
    const told = stake.share === 1 ? (stake.undisturbedUntil ?? -1) : -1;
    if (firstSuccessor && firstSuccessor.grantedAt < told && firstSuccessor.owner !== stake.owner) {
      yield `L5: ${describe(stake)} was told that nobody came between, but ${describe(firstSuccessor)} did`;
    }
    if (stake.grantedAt < (firstSuccessor?.grantedAt ?? Infinity)) firstSuccessor = stake;
  }
}
