// Which name a mistyped one stands for.

/** The closest name that is at most `maxEdits` characters away, whatever the case. */
export function closestName(
  typed: string,
  names: readonly string[],
  maxEdits = 2,
): string | undefined {
  for (let edits = 0; edits <= maxEdits; edits++) {
    const close = names.find((name) => isWithin(typed.toLowerCase(), name.toLowerCase(), edits));
    if (close !== undefined) return close;
  }
  return undefined;
}

function isWithin(a: string, b: string, edits: number): boolean {
  if (a === b) return true;
  if (edits === 0 || Math.abs(a.length - b.length) > edits) return false;
  const [restOfA, restOfB] = [a.slice(1), b.slice(1)];
  if (a[0] === b[0]) return isWithin(restOfA, restOfB, edits);
  return (
    isWithin(restOfA, restOfB, edits - 1) ||
    isWithin(restOfA, b, edits - 1) ||
    isWithin(a, restOfB, edits - 1)
  );
}
