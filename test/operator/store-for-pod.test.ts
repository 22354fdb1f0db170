import { expect, test } from '@jest/globals';
import { pendingForPod, storeForPod } from '../../operator/settings.ts';

const settings = { clusterId: 'east', namePrefix: 'tallylock-' };

function find(spec?: object, reason?: string) {
  const status = reason && { conditions: [{ type: 'Ready', reason, message: 'it is theirs' }] };
  const store = spec && { metadata: { namespace: 'shop', name: 'default' }, spec, status };
  return () => storeForPod(settings, new Map([['shop/default', store]]), 'shop', undefined);
}

test('a pod that comes before the default Store is refused, since that may choose a name', () => {
  expect(find()).toThrow(/shop has no default Store yet; apply one, or a Lock or a Counter/);
});

test('a generated name is given at once', () => {
  expect(find({})()).toMatch(/^tallylock-shop-default-/);
});

test("a chosen name is given after the first check, unless it is somebody else's", () => {
  const spec = { storeName: 'tallylock-shop' };
  expect(find(spec)).toThrow('Store shop/default has not been checked yet');
  expect(find(spec, 'NotOwned')).toThrow('Store shop/default: it is theirs');
  expect(find(spec, 'Provisioning')()).toBe('tallylock-shop');
  expect(find(spec, 'AwsUnavailable')()).toBe('tallylock-shop');
});

const stalled = (reason: string) => ({ conditions: [{ type: 'Stalled', status: 'True', reason }] });

test.each([
  ['a new Store and Lock', undefined, undefined, ['Store', 'Lock/jobs']],
  ['a new Lock', 'Ready', undefined, ['Lock/jobs']],
  ['a Lock that came before its Store', 'Ready', stalled('StoreNotFound'), ['Lock/jobs']],
  ['no Lock that needs a person', 'Ready', stalled('Conflict'), []],
  ['nothing in an outage', 'AwsUnavailable', { storeName: 'tallylock-shop' }, []],
])('a pod waits for %s', (_, reason, status, pending) => {
  const lock = { kind: 'Lock', metadata: { namespace: 'shop', name: 'jobs' }, status };
  const store = { status: reason && { conditions: [{ type: 'Ready', reason }] } };
  const informers = {
    Store: new Map([['shop/default', store]]),
    Lock: { list: () => [lock, { ...lock, spec: { storeRef: 'other' } }] },
    Counter: { list: () => [] },
  };
  expect(pendingForPod(informers, 'shop', undefined)).toEqual(pending);
});
