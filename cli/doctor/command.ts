import { Command } from 'commander';
import { storeOption } from '../options.ts';
import { formatJson, formatTable, outputOption, print, type OutputFormat } from '../output.ts';

const HELP = `
It only reads. It exits with 1 if a check fails, and with 0 if there are only warnings.

Examples:
  tallylock doctor --store shop
  AWS_ENDPOINT_URL=http://127.0.0.1:7424 tallylock doctor --store dev`;

export function doctorCommand(): Command {
  return new Command('doctor')
    .description("check a store's credentials, endpoint, tables, clock, stream and mappings")
    .addOption(storeOption())
    .addOption(outputOption())
    .addHelpText('after', HELP)
    .action(async ({ store, output }: { store: string; output: OutputFormat }) => {
      const { examine } = await import('./checks.ts');
      const findings = await examine(store);
      const rows = findings.flatMap(({ status, check, detail, fix }) => [
        [status === 'fail' ? 'FAIL' : status, check, detail],
        ...(fix ? [[' ', ' ', `fix: ${fix}`]] : []),
      ]);
      print(output === 'json' ? formatJson(findings) : formatTable([], rows));
      if (findings.some(({ status }) => status === 'fail')) process.exitCode = 1;
    });
}
