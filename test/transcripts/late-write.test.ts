// A write times out, and reaches the store after its caller has left. Each step is followed by the
// key's item.
import { expect, test } from '@jest/globals';
import { Transcript } from './lock-transcript.ts';

test('a write that lands late is fenced off', () =>
  Transcript.play(async (t) => {
    const a = await t.sidecar('a');

    // Ann's acquire gets no answer, so her sidecar cannot know whether it applied, or will.
    const delayed = t.delayNextWrite();
    const caller = new AbortController();
    const ann = a.ask('ann', {}, caller.signal);
    const land = await delayed;
    expect(t.item()).toBe('no item');

    // She gives up. The sidecar's next write sets the fence to the time of the doubtful one.
    caller.abort();
    await expect(ann).rejects.toThrow('cancelled');
    await t.world.sleep(1_000);
    expect(t.item()).toBe('revision 2 | fenced');

    // The first write arrives. The key is free, but the write is not newer than the fence.
    expect(land()).toBe(false);
    expect(t.item()).toBe('revision 2 | fenced');

    // Later writes pass it.
    await a.take('bob');
    expect(t.item()).toBe('revision 3 | bob held exclusive, token 1 | fenced');
  }));
