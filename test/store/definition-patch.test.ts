import fc from 'fast-check';
import { patchBetween, patched } from '../../core/definitions/patch.ts';
import { encodeDefinition } from '../../core/definitions/stored.ts';

const key = fc.oneof(fc.constantFrom('a', 'b', '10', '9', '__proto__', '"', ''), fc.string());
const text = fc
  .record(
    {
      name: key,
      limit: fc.nat(3),
      overrides: fc.array(fc.tuple(key, fc.nat(3))).map((pairs) => new Map(pairs)),
    },
    { requiredKeys: [] },
  )
  .map((fields) => encodeDefinition(fields as never));

test('a patch that was stored as JSON gives the very text that it was made for', () => {
  const restores = (before: string | undefined, after: string) => {
    const patch = JSON.parse(JSON.stringify(patchBetween(before, after)));
    expect(patched(before, patch)).toBe(after);
  };
  fc.assert(fc.property(fc.option(text, { nil: undefined }), text, restores), {
    seed: 1,
    numRuns: 500,
  });
});
