// The lock calls of one sidecar. Each checks its input and hands over to the part that does it.
import type { LockDefinition } from '../definitions/types.ts';
import { checkDuration, checkText, invalid } from '../input.ts';
import { PATIENCE_MS } from '../retry.ts';
import { sleep } from '../runtime.ts';
import { acquire } from './calls/acquiring.ts';
import type { Closing, Locks, ReleaseStatus } from './api.ts';
import { Drain } from './calls/attached/draining.ts';
import { AttachedHolds } from './calls/attached/holds.ts';
import { prepareCall, type LockParts } from './calls/call.ts';
import { checkHold, checkToken, guardsFor, NOT_HELD } from './calls/checking.ts';
import { Deadlocks } from './calls/deadlocks.ts';
import { DriverPool } from './keys/driver-pool.ts';
import { decodeHold, encodeHold, type HoldName } from './calls/hold-name.ts';
import { listKeys, viewWhole, watchKey, type LocalDepth } from './calls/inspecting.ts';
import { Interruptions } from './calls/interruption.ts';
import { LinePool } from './line/line-pool.ts';
import { MAX_OWNER_BYTES, MAX_PERIOD_MS, MAX_TTL_MS, MAX_VALUE_BYTES } from './limits.ts';
import { parseMessage, send } from './sessions/messages.ts';
import { checkKey, checkTtl } from './rules/request.ts';
import type { LockPorts } from './ports.ts';
import { findPauses, reopenKey } from './keys/hold-operations.ts';
import {
  publishClaims,
  releaseClaims,
  releaseElsewhere,
  releaseOwned,
  renewClaims,
  type Wishes,
} from './calls/releasing.ts';
import { revoke } from './calls/revoking.ts';
import { SessionCache } from './sessions/session-cache.ts';
import { SessionKeeper } from './sessions/session-keeper.ts';

export function createLocks(given: LockPorts): Locks {
  // The name is stored with every timed hold, so it is kept short and plain.
  const ports = { ...given, pod: given.pod.replace(/[^\w.:@/-]/g, '_').slice(0, 63) };
  const { clock, random, log } = ports.runtime;
  const instance = random.id(12);
  const sessionCache = new SessionCache(ports);
  const drivers = new DriverPool(ports, sessionCache);
  const sessions = new SessionKeeper(ports, sessionCache, {
    renewed: (session) => attached.renewed(session),
    lost: (session) => attached.lost(session),
    notified: (notification) => attached.notified(notification),
  });
  const deadlocks = new Deadlocks(drivers);
  const interruptions = new Interruptions();
  const lines = new LinePool(drivers);
  const parts: LockParts = { ports, drivers, lines, sessions, deadlocks, interruptions };
  const attached: AttachedHolds = new AttachedHolds(parts);
  const drain = new Drain(parts, attached);
  const localDepth: LocalDepth = ({ id }) =>
    attached.shared.acquisitions.get(id)?.members.size ?? 1;

  const declared = async (lock: string, key: string): Promise<LockDefinition> => {
    const definition = await ports.catalog.lock(lock);
    checkKey('key', key, definition);
    return definition;
  };

  const checkValue = async (name: HoldName, value: string): Promise<void> => {
    if (value !== '') checkText('value', value, MAX_VALUE_BYTES);
    const { permits } = name.granted ?? (await drivers.definitionOfHold(name.lock));
    if (permits > 1 || name.heldKeys.some(({ mode }) => mode === 'shared')) {
      throw invalid('value needs an exclusive hold, and this one is shared or on a semaphore');
    }
  };

  const release = (name: HoldName, wishes: Wishes): Promise<ReleaseStatus> => {
    const { session } = name;
    if (session === undefined) return releaseClaims(drivers, name, { ...wishes, then: 'end' });
    if (session === sessions.current?.id) return attached.ends.release(name, wishes);
    return releaseElsewhere(drivers, name, session, wishes);
  };

  return {
    async acquire(request, signal) {
      const call = await prepareCall(parts, request, signal);
      const outcome = await acquire(await drain.admit(call), call);
      if (outcome.status !== 'acquired') return outcome;
      const { name, grants, deadline } = outcome;
      const validForMs = Math.max(0, Math.floor(deadline - clock.now()));
      return { status: 'granted', hold: encodeHold(name), owner: name.owner, validForMs, grants };
    },

    async hold(request, signal, listener) {
      const call = await prepareCall(parts, request, signal, instance);
      return attached.hold(await drain.admit(call), call, signal, listener);
    },

    async renew(hold, ttlMs) {
      const name = decodeHold('hold', hold);
      if (ttlMs !== undefined) checkTtl(ttlMs);
      if (name.session === undefined) return renewClaims(drivers, name, ttlMs);
      return attached.ended(name) ? NOT_HELD : checkHold(drivers, name, 0);
    },

    async release(hold, value, given = {}) {
      const name = decodeHold('hold', hold);
      const wishes = { value, closing: checkClosing(given, value) };
      if (value === undefined) return release(name, wishes);
      await checkValue(name, value);
      return release(name, wishes).finally(() => attached.shared.valueChanged(name));
    },

    async publish(hold, value) {
      const name = decodeHold('hold', hold);
      await checkValue(name, value);
      if (attached.ended(name)) return false;
      return publishClaims(drivers, name, value).finally(() => attached.shared.valueChanged(name));
    },

    async releaseOwned(lock, key, owner) {
      checkText('owner', owner, MAX_OWNER_BYTES);
      return releaseOwned(drivers, await declared(lock, key), key, owner);
    },

    async check(request) {
      const { minValidForMs = 0 } = request;
      checkDuration('minValidFor', minValidForMs, 0, MAX_TTL_MS);
      if ('hold' in request) {
        const name = decodeHold('hold', request.hold);
        return attached.ended(name) ? NOT_HELD : checkHold(drivers, name, minValidForMs);
      }
      const { lock, key, token } = request;
      return checkToken(drivers, await declared(lock, key), key, token, minValidForMs);
    },

    guard: (hold) => guardsFor(decodeHold('hold', hold)),

    async inspect(lock, key) {
      const snapshot = await drivers.look(await declared(lock, key), key, 1000);
      return viewWhole(drivers, key, snapshot, localDepth);
    },

    list: (request) => listKeys(drivers, request, localDepth),

    async watch(lock, key, signal, listener) {
      return watchKey(parts, await declared(lock, key), key, signal, listener);
    },

    revoke: (request) => revoke(parts, request),

    async reopen(lock, key) {
      const definition = await declared(lock, key);
      // Asked apart, since a retry of the write cannot tell who opened the key.
      const pauses = await drivers.at(definition, key).run(findPauses);
      if (!pauses) return false;
      await drivers.at(definition, key).run(reopenKey(pauses));
      log.info({ lock, key }, 'key reopened');
      return true;
    },

    receive(data) {
      const message = parseMessage(data);
      const session = sessions.current;
      if (message?.type === 'present') sessionCache.markPresent(message.session);
      if (message?.type === 'noted') session?.beatNow();
      if (!message || !('pk' in message) || !session) return;
      try {
        if (message.type === 'next') return lines.hear(message, session.id);
        drivers.find(message.pk)?.hear(message.item);
        send(ports.peers, message.from, { type: 'present', session: session.id });
      } catch (error) {
        log.debug({ err: error }, 'ignored a datagram that could not be read');
      }
    },

    async shutDown(drainMs) {
      await drain.run(drainMs);
      // Withdrawals and releases that are still under way get their chance.
      const until = clock.now() + PATIENCE_MS / 2;
      do await sleep(clock, 10);
      while ((drivers.busy || lines.busy) && clock.now() < until);
      sessions.close();
    },

    stats: () => ({
      attachedHolds: attached.shared.members.size,
      waiters: deadlocks.waiters,
      cachedKeys: drivers.size,
    }),
  };
}

/** Nothing when the release asks for nothing. */
function checkClosing({ closedForMs, unused }: Closing, value?: string): Closing | undefined {
  if (closedForMs !== undefined) checkDuration('closedFor', closedForMs, 0, MAX_PERIOD_MS);
  if (unused && (closedForMs || value !== undefined)) {
    throw invalid('unused says that the work never started; give no value or closedFor with it');
  }
  if (unused) return { unused };
  return closedForMs === undefined ? undefined : { closedForMs: Math.ceil(closedForMs) };
}
