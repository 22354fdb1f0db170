import { Command, Option } from 'commander';
import { collect, storeOption } from './options.ts';
import { outputWidth, print } from './output.ts';
import { wrap } from './table.ts';

interface ApplyOptions {
  readonly file: readonly string[];
  readonly store?: string;
  readonly dryRun?: boolean;
}

export function applyCommand(): Command {
  return new Command('apply')
    .description("Create a store's tables and save Locks and Counters in it, without Kubernetes")
    .addOption(
      new Option('-f, --file <path>', 'a manifest file, a folder of them, or - for standard input')
        .argParser(collect)
        .makeOptionMandatory(),
    )
    .addOption(storeOption().makeOptionMandatory(false))
    .option('--dry-run', 'only check the manifests; needs no store and no AWS')
    .addHelpText('after', '\nExample:\n  tallylock apply -f examples/manifests --store shop')
    .action(apply);
}

async function apply({ file, store = '', dryRun }: ApplyOptions, command: Command): Promise<void> {
  if (!store && !dryRun) {
    command.error('error: give --store NAME, or --dry-run to only check', { exitCode: 2 });
  }
  const { specOf } = await import('../core/manifests/spec-of.ts');
  const { formatSettings } = await import('./definitions/settings.ts');
  const { manifestsOf, readManifestSources } = await import('./manifest-files.ts');
  const { definitions, skipped, placeOf } = manifestsOf(await readManifestSources(file), file);
  const report = (outcome: (index: number) => string | undefined): void => {
    definitions.forEach((definition, index) => {
      const settings = formatSettings(definition.kind, specOf(definition));
      print(`${definition.kind} "${definition.name}" ${outcome(index)}`);
      for (const line of wrap(settings, outputWidth() - 2)) print(`  ${line}`);
    });
    for (const object of skipped) print(`${object} skipped: not a Tallylock Lock or Counter`);
  };
  if (dryRun) return report(() => 'valid');

  const { invalid } = await import('../core/input.ts');
  const { ImmutableFieldError } = await import('../core/definitions/stored.ts');
  const { applyDefinitions } = await import('../store/apply.ts');
  const { nodeRuntime, SILENT } = await import('../store/node-runtime.ts');
  try {
    const applied = await applyDefinitions(
      { name: store, runtime: nodeRuntime(SILENT) },
      definitions,
    );
    for (const table of applied.createdTables) print(`table ${table} created`);
    report((index) => applied.outcomes[index]);
  } catch (error) {
    if (!(error instanceof ImmutableFieldError)) throw error;
    throw invalid(`${placeOf(error.id)}: ${error.message}`);
  }
}
