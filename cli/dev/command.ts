import { Command } from 'commander';
import { collect, DEFAULT_PORTS, portOption } from '../options.ts';
import { packagePath } from '../package-root.ts';
import { sidecarOptions, withSidecarFlags, type SidecarFlags } from '../sidecar/options.ts';
import { handlePendingSignals, stopRequested } from '../signals.ts';

interface DevFlags extends SidecarFlags {
  readonly file?: readonly string[];
  readonly dataDir?: string;
  readonly storePort: number;
}

export function devCommand(): Command {
  const command = new Command('dev')
    .description('run a store and a sidecar on this machine, with nothing but Node')
    .option(
      '-f, --file <path>',
      'manifests to declare and follow, repeatable (default: the examples)',
      collect,
    )
    .option('--data-dir <path>', 'keep the data in this folder, not in memory')
    .addOption(
      portOption('--store-port', 'the DynamoDB protocol, on loopback', DEFAULT_PORTS.store),
    );
  return withSidecarFlags(command).action(serve);
}

async function serve(flags: DevFlags): Promise<void> {
  const { manifestsOf, readManifestSources } = await import('../manifest-files.ts');
  const paths = flags.file ?? [packagePath('examples/manifests')];
  const sources = await readManifestSources(paths);
  const { definitions } = manifestsOf(sources, paths);
  const { createLogger, isPretty, logReady } = await import('../logger.ts');
  const { DEV_STORE, startDevBackend } = await import('./backend.ts');
  const { followManifests } = await import('./reload.ts');
  const { welcome } = await import('./welcome.ts');
  const { startSidecar } = await import('../../sidecar/sidecar.ts');

  const log = await createLogger(flags);
  await handlePendingSignals();
  const stop = stopRequested();
  const backend = await startDevBackend(definitions, flags.storePort, flags.dataDir, log);
  try {
    const options = { ...sidecarOptions(DEV_STORE, flags), aws: backend.aws };
    const sidecar = await startSidecar(options, log);
    const ports = { ...sidecar.ports, store: backend.port };
    logReady(log, { store: DEV_STORE, ports, socket: flags.socket });
    // A program that reads the log must find only JSON lines there.
    (isPretty(flags) ? process.stdout : process.stderr).write(
      welcome(definitions, ports, !flags.file),
    );

    const stopping = new AbortController();
    const following = followManifests(
      { paths, sources, declare: backend.declare, log },
      stopping.signal,
    );
    log.info({ signal: await stop, drainMs: flags.drain }, 'draining');
    stopping.abort();
    await following;
    await sidecar.stop(flags.drain);
  } finally {
    await backend.close();
  }
  log.info('stopped');
  process.exit();
}
