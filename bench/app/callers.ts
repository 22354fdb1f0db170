/** Callers that each make their next call when the last one has ended. */
export type Load = { readonly callers: number } & (
  { readonly calls: number } | { readonly durationMs: number }
);

/** Returns how long it took, the calls in flight at the end of `durationMs` included. */
export async function runCallers(
  load: Load,
  call: (serial: number, caller: number) => Promise<unknown>,
): Promise<number> {
  const startedAt = performance.now();
  const elapsedMs = () => performance.now() - startedAt;
  let serial = 0;
  const goesOn = () => ('calls' in load ? serial < load.calls : elapsedMs() < load.durationMs);
  await Promise.all(
    Array.from({ length: load.callers }, async (_, caller) => {
      while (goesOn()) await call(serial++, caller);
    }),
  );
  return elapsedMs();
}
