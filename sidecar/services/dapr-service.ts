// Dapr's lock API on our locks: its store is a Lock, and its resource is a key.
import { checkRange, checkText, MAX_KEY_BYTES } from '../../core/input.ts';
import { MAX_OWNER_BYTES, MAX_TTL_MS } from '../../core/locks/limits.ts';
import {
  UnlockResponse_Status as Status,
  type Dapr,
} from '../../proto/gen/dapr/proto/runtime/v1/dapr_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';
import type { LockCalls } from './measured-locks.ts';

const STATUSES = {
  released: Status.SUCCESS,
  free: Status.LOCK_DOES_NOT_EXIST,
  others: Status.LOCK_BELONGS_TO_OTHERS,
} as const;

export function daprService(locks: LockCalls): Handlers<typeof Dapr> {
  return {
    async tryLockAlpha1({ storeName, resourceId, lockOwner, expiryInSeconds }, { signal }) {
      checkNames(resourceId, lockOwner);
      checkRange('expiryInSeconds', expiryInSeconds, 1, MAX_TTL_MS / 1000);
      const ttlMs = expiryInSeconds * 1000;
      const request = { lock: storeName, keys: [resourceId], owner: lockOwner, ttlMs };
      // The reply has no field that could tell of a shorter lease.
      const { status } = await locks.acquire({ ...request, solo: true, uncapped: true }, signal);
      return { success: status === 'granted' };
    },

    async unlockAlpha1({ storeName, resourceId, lockOwner }) {
      checkNames(resourceId, lockOwner);
      return { status: STATUSES[await locks.releaseOwned(storeName, resourceId, lockOwner)] };
    },

    getMetadata: async () => ({}),
  };
}

/** Core checks these too, but would name its own fields. */
function checkNames(resourceId: string, lockOwner: string): void {
  checkText('resourceId', resourceId, MAX_KEY_BYTES);
  checkText('lockOwner', lockOwner, MAX_OWNER_BYTES);
}
