// The rules for names. They are apart from the schema so that a sidecar does not load zod.

/** Leaves room for a suffix inside the 80 characters of an SQS queue's name. */
export const MAX_STORE_NAME = 64;
export const STORE_NAME = new RegExp(`^[A-Za-z0-9][A-Za-z0-9_-]{0,${MAX_STORE_NAME - 1}}$`);
export const STORE_NAME_RULE =
  `must be 1 to ${MAX_STORE_NAME} letters, digits, "-" or "_", ` +
  'starting with a letter or digit';

/** What Kubernetes asks of an object's name. */
export const MAX_OBJECT_NAME = 253;
export const OBJECT_NAME = /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/;
export const OBJECT_NAME_RULE =
  'must be lower-case letters, digits, "-" and ".", with a letter or digit at each end';
