import { Command } from 'commander';
import { growHeapUnderLoad, keepHeapSmall } from '../../sidecar/heap.ts';
import { storeOption } from '../options.ts';
import { sidecarOptions, withSidecarFlags, type SidecarFlags } from './options.ts';
import { podOptions, withPodFlags, type PodFlags } from './pod-options.ts';
import { handlePendingSignals, stopRequested } from '../signals.ts';

export function sidecarCommand(): Command {
  const command = new Command('sidecar')
    .description("serve a store's locks and counters to the app beside it")
    .addOption(storeOption());
  return withPodFlags(withSidecarFlags(command)).action(serve);
}

async function serve(flags: SidecarFlags & PodFlags & { store: string }): Promise<void> {
  keepHeapSmall();
  const { createLogger, logReady } = await import('../logger.ts');
  const { startSidecar } = await import('../../sidecar/sidecar.ts');
  const log = await createLogger(flags);
  await handlePendingSignals();
  const stop = stopRequested();
  const sidecar = await startSidecar(
    { ...sidecarOptions(flags.store, flags), ...podOptions(flags) },
    log,
  );
  growHeapUnderLoad();
  logReady(log, { store: flags.store, ports: sidecar.ports, socket: flags.socket });

  log.info({ signal: await stop, drainMs: flags.drain }, 'draining');
  await sidecar.stop(flags.drain);
  log.info('stopped');
  // Timers that would tidy the store later must not keep a finished pod alive.
  process.exit();
}
