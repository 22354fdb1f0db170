import { CommanderError } from 'commander';

const USAGE_EXIT_CODE = 2;

/** The kinds of error that JavaScript itself raises, which mean a bug of ours. */
const BUGS = [TypeError, ReferenceError, RangeError, SyntaxError];

/** Tells the user why a command failed, and returns the exit code. Only a bug shows its stack. */
export function reportFailure(error: unknown): number {
  // Commander has already printed its message, or the help that was asked for.
  if (error instanceof CommanderError) {
    if (error.code === 'commander.error' || error.exitCode === 0) return error.exitCode;
    return USAGE_EXIT_CODE;
  }
  process.stderr.write(`error: ${describe(error)}\n`);
  return 1;
}

function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const isBug = BUGS.some((kind) => error instanceof kind) && !('code' in error);
  return (isBug && error.stack) || error.message || error.name;
}
