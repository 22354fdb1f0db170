// Warns of a flag that another flag of the same command line leaves without effect.
import type { Command } from 'commander';
import { warn } from './output.ts';

/** The flag that counts, the one that does not, and why. */
const CONTRADICTIONS = [
  ['--skip', '--wait', 'gives up at once'],
  ['--store', '--address', 'uses no sidecar'],
  ['--store', '--reason', "writes to no sidecar's log"],
  ['--no-peers', '--peer-port', 'turns datagrams off'],
] as const;

export function warnOfContradictions(command: Command): void {
  const sourceOf = (flag: string): string | undefined => {
    const option = command.options.find(({ long }) => long === flag);
    return option && command.getOptionValueSource(option.attributeName());
  };
  for (const [winner, loser, why] of CONTRADICTIONS) {
    if (['cli', 'env'].includes(sourceOf(winner) ?? '') && sourceOf(loser) === 'cli') {
      warn(`${winner} ${why}, so ${loser} has no effect`);
    }
  }
}
