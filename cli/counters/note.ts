/** Writes a line to standard error, which leaves standard output to the result. */
export function note(text: string): void {
  process.stderr.write(`${text}\n`);
}
