// A holder releases a key for which another sidecar waits. Each step is followed by the key's item.
import { expect, test } from '@jest/globals';
import { Transcript } from './lock-transcript.ts';

test('a release hands the key to the next waiter', () =>
  Transcript.play(async (t) => {
    const [a, b] = [await t.sidecar('a'), await t.sidecar('b')];

    // A free key takes one write, with no read before it.
    const ann = await a.take('ann');
    expect(t.item()).toBe('revision 1 | ann held exclusive, token 1');
    expect(t.writes).toEqual([true]);

    // Bob joins the line. A join leaves the revision alone, so it cannot defeat a release.
    const bob = b.take('bob', { waitMs: 60_000 });
    await t.world.sleep(1_000);
    expect(t.item()).toBe(
      'revision 1 | ann held exclusive, token 1 | bob waiting exclusive, place 1',
    );

    // The release makes Bob an offer. His sidecar may be dead, so it stands on its heartbeat.
    b.process.pause(2_000);
    expect(await a.release(ann.hold)).toBe('released');
    expect(t.item()).toBe('revision 3 | bob offered exclusive, token 2 | ann released');

    // Bob's sidecar sees the offer and takes it up. His ttl starts here.
    await bob;
    expect(t.item()).toBe('revision 4 | bob held exclusive, token 2 | ann released');
  }));
