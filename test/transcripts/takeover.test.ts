// A holder outstays its ttl, and another owner takes the key. Each step is followed by the item.
import { expect, test } from '@jest/globals';
import { Transcript } from './lock-transcript.ts';

test('an expired hold is taken over, and both owners are told', () =>
  Transcript.play(async (t) => {
    const [a, b] = [await t.sidecar('a'), await t.sidecar('b')];
    const ann = await a.take('ann', { ttlMs: 5_000 });
    expect(t.item()).toBe('revision 1 | ann held exclusive, token 1');

    // While the hold is valid, a try changes nothing.
    expect(await b.ask('bob')).toMatchObject({ status: 'busy', holders: [{ owner: 'ann' }] });
    expect(t.item()).toBe('revision 1 | ann held exclusive, token 1');

    // Time alone changes nothing either: the next decision on the key sweeps the claim out.
    await t.world.sleep(10_000);
    expect(t.item()).toBe('revision 1 | ann held exclusive, token 1');

    // One write ends Ann's hold and grants Bob, who hears that her work may be half done.
    const bob = await b.take('bob');
    expect(bob.grants[0]?.unclean).toMatchObject({ owner: 'ann', reason: 'expired' });
    expect(t.item()).toBe(
      'revision 2 | bob held exclusive, token 2 | ann lost | unclean after ann',
    );

    // Ann hears that somebody came between, and Bob's release clears the mark.
    expect(await a.release(ann.hold)).toBe('lost');
    expect(await b.release(bob.hold)).toBe('released');
    expect(t.item()).toBe('revision 3 | ann lost | bob released');
  }));
