#!/usr/bin/env node
// The rest is loaded below, so that a signal that comes meanwhile finds its handler.
import { useBlockingOutput } from './run/descriptors.ts';
import { dieOf, FATAL_SIGNALS, handleSignals, STOP_SIGNALS } from './signals.ts';

const SERVERS = ['sidecar', 'operator', 'dev'];

const [, , command = ''] = process.argv;

if (command === 'run') {
  handleSignals(FATAL_SIGNALS, dieOf);
  useBlockingOutput();
} else {
  // A server that is still loading has nothing to drain.
  handleSignals(STOP_SIGNALS, SERVERS.includes(command) ? () => process.exit(0) : dieOf);
  // That warning is about later releases of the SDK, and ours is pinned. `run` has no use for the
  // variable, and would pass it on to its command.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  // A reader such as `head` may leave before the output ends.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
    process.exit();
  });
}

const { reportFailure } = await import('./failure.ts');
const { createProgram } = await import('./program.ts');
try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = reportFailure(error);
}
