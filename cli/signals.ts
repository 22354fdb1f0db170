import { constants } from 'node:os';

/** One Ctrl-C can arrive twice: from the terminal, and forwarded by npm. */
const ECHO_MS = 1000;

/** Resolves on the first SIGTERM or SIGINT. A later Ctrl-C ends the process on the spot. */
export function stopRequested(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    let firstAt: number | undefined;
    const onSignal = (signal: NodeJS.Signals): void => {
      firstAt ??= performance.now();
      if (signal === 'SIGINT' && performance.now() - firstAt > ECHO_MS) {
        process.exit(128 + constants.signals.SIGINT);
      }
      resolve(signal);
    };
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  });
}
