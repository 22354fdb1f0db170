// The difference between two stored texts of one definition. It is as small as the change, however
// many overrides the definition has.

/** A field, or a field that is a map and one of its keys. Without a value, it was removed. */
export type Patch = readonly (readonly [place: Place, value?: unknown])[];

type Place = readonly [field: string, key?: string];

const NOTHING = '{}';

export function patchBetween(before: string | undefined, after: string): Patch {
  const [old, now] = [flatten(before ?? NOTHING), flatten(after)];
  const places = new Set([...old.keys(), ...now.keys()]);
  return [...places]
    .filter((place) => old.get(place) !== now.get(place))
    .map((place) => {
      const value = now.get(place);
      return value === undefined ? [JSON.parse(place)] : [JSON.parse(place), JSON.parse(value)];
    });
}

/** On any other text than the one that the patch was made from, the result means nothing. */
export function patched(before: string | undefined, patch: Patch): string {
  const flat = flatten(before ?? NOTHING);
  for (const [place, value] of patch) {
    if (value === undefined) flat.delete(JSON.stringify(place));
    else flat.set(JSON.stringify(place), JSON.stringify(value));
  }
  const places = [...flat].map(([place, value]) => ({ place: JSON.parse(place) as Place, value }));
  const fields = new Map<string, unknown>();
  for (const { place, value } of places.sort((a, b) => compare(a.place, b.place))) {
    const [field, key] = place;
    if (key === undefined) fields.set(field, JSON.parse(value));
    else (fields.get(field) as unknown[] | undefined)?.push([key, JSON.parse(value)]);
  }
  return JSON.stringify(Object.fromEntries(fields));
}

/** Places and their values, both as JSON. A map is stored as pairs, and its field holds `[]`. */
function flatten(text: string): Map<string, string> {
  const flat = new Map<string, string>();
  for (const [field, value] of Object.entries(JSON.parse(text))) {
    const pairs: [string, unknown][] | undefined = Array.isArray(value) ? value : undefined;
    flat.set(JSON.stringify([field]), JSON.stringify(pairs ? [] : value));
    for (const [key, each] of pairs ?? [])
      flat.set(JSON.stringify([field, key]), JSON.stringify(each));
  }
  return flat;
}

/** The order of the stored text, with a map's field before its keys. */
function compare([fieldA, keyA]: Place, [fieldB, keyB]: Place): number {
  if (fieldA !== fieldB) return fieldA < fieldB ? -1 : 1;
  return keyA === undefined || (keyB !== undefined && keyA < keyB) ? -1 : 1;
}
