// The limits that callers meet, and the waits that the protocol is tuned by.

export const MAX_ID_BYTES = 512;
export const MAX_REQUEST_ID_BYTES = 128;
export const MAX_COUNT = 2n ** 63n - 1n;

export const MIN_RESERVATION_MS = 1_000;
export const MAX_RESERVATION_MS = 30 * 86_400_000;
export const MAX_HOURLY_RESERVATION_MS = 86_400_000;

/** How long a period can be read after its end. */
export const PERIOD_KEPT_MS = 400 * 86_400_000;

export const MAX_ADDS_AT_ONCE = 10;

export const DEFAULT_PAGE_SIZE = 100;
export const MAX_PAGE_SIZE = 1_000;

export const MAX_TALLY_SHARDS = 64;
/** No write sees a tally's total, so each shard is held to its part of the 64 bits. */
export const MAX_SHARD_COUNT = MAX_COUNT / BigInt(MAX_TALLY_SHARDS);

/** A transaction takes 100 actions, and one of them is the count. */
export const ENTRIES_PER_TRANSACTION = 99;

/** After this long without a sign of life, a Hybrid call is taken for dead and anyone may finish its entry. */
export const DECISION_WINDOW_MS = 5_000;

/** How long the sweep leaves an entry to the stream. */
export const STREAM_GRACE_MS = 10_000;

/** How long the audit leaves a lapsed reservation to the sweep. */
export const SWEEP_GRACE_MS = 30_000;

/** How long a key must be left alone before a gap between its counts is worth a recount. */
export const QUIET_MS = 3_000;

/** DynamoDB commits a transaction's items one by one, so a count can show this long before its entries. */
export const COMMIT_MS = 250;

/** Assumed: no write lands later than this. A tombstone stops it from reviving an entry. */
export const TOMBSTONE_MS = 3_600_000;
