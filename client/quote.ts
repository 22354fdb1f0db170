/** Messages end up in logs and terminals, which must not act on users' text. */
export function quote(text: string): string {
  return JSON.stringify(text).replace(/[\p{Control}\p{Bidi_Control}\u2028\u2029]/gu, (character) =>
    encodeURIComponent(character),
  );
}
