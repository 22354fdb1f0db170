// What the callers saw, in true time, and the plain meaning of "conflict". The checks read nothing
// else, and take only types from the product.
import type { LockDefinition } from '../../../core/definitions/types.ts';
import type {
  AcquireOutcome,
  AcquireRequest,
  Closing,
  EndReason,
} from '../../../core/locks/api.ts';
import type { Grant, ReleaseStatus, Revoked, Validity } from '../../../core/locks/api.ts';
import type { Call } from '../world/call.ts';
import type { Process } from '../world/process.ts';

/** One wish for a hold. With a `requestId` it may be sent more than once. */
export interface Ask {
  readonly name: string;
  /** What all versions of the Lock promise. */
  readonly lock: LockDefinition;
  /** What the versions promise that its tries met. */
  terms: LockDefinition;
  readonly request: AcquireRequest & { readonly owner: string };
  readonly attached: boolean;
  readonly from: number;
  readonly tries: Try[];
  hold?: Hold;
}

export interface Try extends Call<AcquireOutcome> {
  cancelled: boolean;
  /** Its end is no release: the connection broke, or it has `explicitRelease`. */
  broken?: boolean;
  /** It was given up by a cancel, which releases what it was granted. */
  released?: boolean;
}

export interface Hold {
  readonly ask: Ask;
  readonly name: string;
  readonly grants: readonly Grant[];
  readonly sidecar: Process;
  readonly from: number;
  promisedUntil: number;
  /** Each later promise: when it came, and the end that it replaced. */
  readonly extensions: { readonly at: number; readonly oldEnd: number }[];
  /** When its caller began to release it, or cancelled its stream to that end. */
  letGoAt: number;
  /** When its stream broke, or was cancelled under `explicitRelease`. */
  cutAt: number;
  closing?: Closing;
  /** When an operator began a revoke that may have hit it. */
  revokedAt: number;
  ended?: { readonly at: number; readonly reason: EndReason };
  /** How far a refused renewal may have extended those of its keys that were not lost. */
  remainsUntil?: number;
  /** Renewals and checks. */
  readonly questions: Call<Validity>[];
  readonly releases: (Call<ReleaseStatus> & {
    readonly value: string | undefined;
    readonly elsewhere: boolean;
  })[];
  readonly publishes: (Call<boolean> & { readonly value: string })[];
  readonly guardedWrites: { readonly at: number; readonly passed: boolean }[];
  /** The acquire, sent once more after the release. */
  echo?: Call<AcquireOutcome>;
}

export interface Revocation extends Call<readonly Revoked[]> {
  readonly owner: string;
}

export interface Reopening extends Call<boolean> {
  readonly lock: LockDefinition;
  readonly key: string;
}

export interface LockRecord {
  readonly calm: boolean;
  /** Whether any owner waits while it holds, other than in the order that rules deadlocks out. */
  readonly disorderly: boolean;
  readonly specChanges: boolean;
  readonly asks: Ask[];
  readonly holds: Hold[];
  readonly revocations: Revocation[];
  readonly reopenings: Reopening[];
  /** The longest `closedFor` that a caller may give. */
  readonly closedForMs: number;
  /** Every value that the table has had, after its item's `pk`. */
  readonly values: Set<string>;
  /** Asks from before a restore, which are not judged but may still be granted after it. */
  readonly unjudged?: readonly Ask[];
  /** By `settledAt`, every sidecar has noticed. */
  restore?: { readonly backupAt: number; readonly at: number; readonly settledAt: number };
}

export type Report = (promise: string, message: string) => void;

/** How long after its promised end a hold may still keep others out: both clocks' doubt, and more. */
export const GRACE_MS = 3_500;

export const validUntil = (hold: Hold): number =>
  Math.min(hold.promisedUntil, hold.letGoAt, hold.cutAt, hold.revokedAt);

export const validThroughout = (hold: Hold, from: number, until: number): boolean =>
  hold.from <= from && until < validUntil(hold);

/** Whether the hold had this long left all through the span. Near its end, a sidecar cannot tell. */
export const safelyValid = (hold: Hold, from: number, until: number, spareMs: number): boolean =>
  validThroughout(hold, from, until + spareMs) &&
  hold.extensions.every(({ at, oldEnd }) => at < from || Math.min(at, until) + spareMs < oldEnd);

/** Takes down a `validFor`, which the caller measures on the clock of its sidecar's node. */
export function promise(hold: Hold, { world, rate }: Process, validForMs: number): void {
  hold.extensions.push({ at: world.now, oldEnd: hold.promisedUntil });
  hold.promisedUntil = Math.max(hold.promisedUntil, world.now + validForMs / rate);
}

/** Equal for the asks that re-enter each other. */
export const party = ({ terms, request, name }: Ask): string =>
  terms.reentrant && !request.solo ? request.owner : name;

function related(lock: LockDefinition, a: string, b: string): boolean {
  return a === b || (lock.hierarchical && (a.startsWith(`${b}/`) || b.startsWith(`${a}/`)));
}

export function touch(a: Ask, b: Ask): boolean {
  if (a.lock !== b.lock) return false;
  return a.request.keys.some((key) => b.request.keys.some((other) => related(a.lock, key, other)));
}

export const permitsOf = (ask: Ask): number => ask.request.permits ?? 1;

/** Whether the two can never be valid together, whoever else holds. */
export function conflict(a: Hold, b: Hold): boolean {
  const { lock } = a.ask;
  if (lock !== b.ask.lock || party(a.ask) === party(b.ask)) return false;
  if (permitsOf(a.ask) + permitsOf(b.ask) <= Math.min(a.ask.terms.permits, b.ask.terms.permits))
    return false;
  return a.grants.some((mine) =>
    b.grants.some(
      (theirs) =>
        related(lock, mine.key, theirs.key) && [mine.mode, theirs.mode].includes('exclusive'),
    ),
  );
}

/** The other asks of this ask's party on the same Lock. */
export function siblings(record: LockRecord, ask: Ask): Ask[] {
  return record.asks.filter(
    (other) => other !== ask && other.lock === ask.lock && party(other) === party(ask),
  );
}

/** Until when, without faults, the ask may have been granted as far as the store knows. */
export function mayHoldUntil({ hold, tries, request, lock, attached }: Ask): number {
  const lastTry = Math.max(...tries.map((attempt) => attempt.until));
  const release = hold?.releases.find(({ answer }) => answer !== undefined);
  if (release && !hold?.echo) return Math.max(release.until, lastTry) + 500;
  if (hold && attached)
    return Math.min(hold.letGoAt, hold.cutAt, hold.ended?.at ?? Infinity) + GRACE_MS;
  const granted = tries.some(({ answer }) => answer?.status === 'granted');
  if (!granted && tries.length === 1) return lastTry + 500;
  const lastCall = Math.max(lastTry, hold?.echo?.until ?? 0);
  const renewedUntil = Math.max(hold?.promisedUntil ?? 0, hold?.remainsUntil ?? 0);
  return Math.max(lastCall + (request.ttlMs ?? lock.ttlMs), renewedUntil) + GRACE_MS;
}

/**
 * The attached holds of the same party that this one's sidecar was serving at that time. A hold
 * nested in them is granted and released from the sidecar's memory.
 */
export function nest(record: LockRecord, hold: Hold, at: number): Hold[] {
  if (!hold.ask.attached) return [];
  return siblings(record, hold.ask).flatMap(({ attached, hold: other }) => {
    if (!attached || other?.sidecar !== hold.sidecar || other.from > at) return [];
    return at <= (other.ended?.at ?? Infinity) && at <= Math.min(other.letGoAt, other.cutAt) + 1
      ? [other]
      : [];
  });
}

/** Whether nothing that its caller did can have released it before it was over. */
export function endedUncleanly({ ask, releases, letGoAt, sidecar, ended }: Hold): boolean {
  if (releases.length > 0) return false;
  if (!ask.attached || letGoAt === Infinity || sidecar.diedAt < letGoAt) return true;
  return ended !== undefined && ended.at < letGoAt;
}
