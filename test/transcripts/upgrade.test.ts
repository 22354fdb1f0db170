// One of two readers asks to write. Each step is followed by the key's item.
import { expect, test } from '@jest/globals';
import { Transcript } from './lock-transcript.ts';

test('an upgrade waits for the other reader, passes the line, and gets a higher token', () =>
  Transcript.play(async (t) => {
    const a = await t.sidecar('a');
    const line = () => t.item().split(' | ').slice(1);
    await a.take('ann', { mode: 'shared' });
    const bob = await a.take('bob', { mode: 'shared' });
    expect(line()).toEqual(['ann held shared, token 1', 'bob held shared, token 2']);

    // Cy wants to write, and then Ann does. Her second hold is a claim of its own.
    void a.ask('cy', { waitMs: 60_000 });
    await t.world.sleep(1_000);
    const upgrade = a.take('ann', { waitMs: 60_000 });
    await t.world.sleep(1_000);
    expect(line()).toEqual([
      'ann held shared, token 1',
      'bob held shared, token 2',
      'cy waiting exclusive, place 2',
      'ann waiting exclusive, place 3',
    ]);

    // If Bob upgraded too, each would wait for the other. He is refused at once.
    expect((await a.ask('bob', { waitMs: 60_000 })).status).toBe('deadlock');

    // Cy waits for Ann in any case, so she goes first. Her new token outranks Bob's.
    await a.release(bob.hold);
    await upgrade;
    expect(line()).toEqual([
      'ann held shared, token 1',
      'ann held exclusive, token 3',
      'cy waiting exclusive, place 2',
      'bob released',
    ]);
  }));
