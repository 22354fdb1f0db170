import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { OBJECT_NAME } from '../../core/manifests/names.ts';
import {
  checkNewName,
  generatedName,
  isAllowed,
  objection,
  ownerTags,
  tagChanges,
  type Claim,
} from '../../operator/ownership.ts';
import { queueNames } from '../../store/queues.ts';
import { tableNames } from '../../store/tables.ts';

const owner = { cluster: 'east', namespace: 'shop', store: 'default' };
const claim = (mode: Claim['mode'], allowed = false) => ({ owner, storeName: 's', mode, allowed });

test('a generated name never changes, because data is found by it', () => {
  expect(generatedName('tallylock-', owner)).toBe('tallylock-shop-default-1bf202efb6c6');
});

test('generated names differ where their readable parts do not', () => {
  const long = 'x'.repeat(63);
  const names = [
    ['east', 'a-b', 'c'],
    ['east', 'a', 'b-c'],
    ['east', 'a', 'b.c'],
    ['west', 'a', 'b-c'],
    ['east', long, 'one'],
    ['east', long, 'two'],
  ].map(([cluster = '', namespace = '', store = '']) =>
    generatedName('tallylock-', { cluster, namespace, store }),
  );
  expect(new Set(names).size).toBe(names.length);
});

test("generated names keep their prefix and fit AWS's limits", () => {
  const name = fc.stringMatching(OBJECT_NAME, { size: 'medium' });
  const property = fc.property(fc.string(), name, name, (cluster, label, store) => {
    const namespace = label.replaceAll('.', '').slice(0, 63);
    const generated = generatedName('tallylock-', { cluster, namespace, store });
    expect(tableNames(generated).counters).toMatch(/^tallylock-/);
    expect(queueNames(generated).parked).toMatch(/^[\w-]{1,80}$/);
  });
  fc.assert(property, { seed: 1 });
});

test("no Store may create a store under another's generated name", () => {
  const create = (storeName: string) => () => checkNewName({ ...claim('own'), storeName }, 'p-');
  expect(create(generatedName('p-', { ...owner, namespace: 'other' }))).toThrow(/another name/);
  expect(create(generatedName('p-', owner))).not.toThrow();
  expect(create('p-shop')).not.toThrow();
});

test.each([
  // The holder, then the objection to owning, adopting and sharing, without an allowance.
  ['itself', {}, undefined, undefined, undefined],
  ['nobody', undefined, 'NotOwned', undefined, undefined],
  ['a Store beside it', { store: 'old' }, 'NotOwned', undefined, undefined],
  ['its twin in another cluster', { cluster: 'west' }, 'NotOwned', 'NotAllowed', undefined],
  ['another namespace', { namespace: 'bank' }, 'NotOwned', 'NotAllowed', 'NotAllowed'],
])('claims on what belongs to %s', (_, holder, ...reasons) => {
  const tags = holder ? ownerTags({ ...owner, ...holder }) : new Map();
  const answers = (allowed: boolean) =>
    (['own', 'adopt', 'share'] as const).map(
      (mode) => objection(claim(mode, allowed), 'table t', tags)?.reason,
    );
  expect(answers(false)).toEqual(reasons);
  expect(answers(true)).toEqual([reasons[0], undefined, undefined]);
});

test('two Stores that both ask to adopt do not take turns', () => {
  const heir = { ...owner, store: 'heir' };
  const { set } = tagChanges({ owner: heir, wanted: new Map(), earlierKeys: [] }, ownerTags(owner));
  const tags = new Map([...ownerTags(owner), ...set]);
  expect(objection({ ...claim('own'), owner: heir }, 'table t', tags)).toBeUndefined();
  expect(objection(claim('adopt', true), 'table t', tags)?.message).toMatch(/to take it back/);
});

test('an allowance covers only its own namespace and store', () => {
  const allowances = [
    { namespace: 'shop', storeName: 'one' },
    { namespace: '*', storeName: 'common' },
  ];
  const pairs = ['shop:one', 'shop:two', 'bank:one', 'bank:common'];
  const allowed = pairs.filter((it) => isAllowed(allowances, it.slice(0, 4), it.slice(5)));
  expect(allowed).toEqual(['shop:one', 'bank:common']);
});
