const DAY_MS = 86_400_000;

export const MIN_TTL_MS = 100;
export const MAX_TTL_MS = DAY_MS;
export const MAX_WAIT_MS = DAY_MS;
/** The largest `maxHold`, `minInterval` and `lockDelay`. */
export const MAX_PERIOD_MS = 365 * DAY_MS;

export const MAX_BATCH_KEYS = 100;
export const MAX_PATH_SEGMENTS = 8;
export const MAX_OWNER_BYTES = 128;
export const MAX_REQUEST_ID_BYTES = 256;
export const MAX_VALUE_BYTES = 4096;
export const MAX_PERMITS = 1_000_000;
export const MAX_GROUPS = 64;
export const MAX_GROUP_BYTES = 32;
export const MAX_PRIORITY = 100;
export const MAX_WAITERS = 2000;
/** A key's item takes this many waiters as they come. Later ones take tickets. */
export const SHORT_LINE = 16;
