import { Command, Option } from 'commander';
import { collect, storeOption } from './options.ts';
import { print } from './output.ts';

interface ApplyOptions {
  readonly file: readonly string[];
  readonly store: string;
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
    .addOption(storeOption())
    .option('--dry-run', 'only check the manifests; does not contact AWS')
    .addHelpText('after', '\nExample:\n  tallylock apply -f examples/manifests --store shop')
    .action(apply);
}

async function apply({ file, store, dryRun }: ApplyOptions): Promise<void> {
  const { readManifestFiles } = await import('./manifest-files.ts');
  const { definitions, skipped, placeOf } = await readManifestFiles(file);
  const report = (outcome: (index: number) => string | undefined): void => {
    definitions.forEach(({ kind, name }, index) => print(`${kind} "${name}" ${outcome(index)}`));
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
