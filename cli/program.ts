// Every command starts through this file, so a command's module imports nothing heavy: its action
// loads what it needs with `await import(…)`.
import { Command } from 'commander';
import { applyCommand } from './apply.ts';
import { warnOfContradictions } from './contradictions.ts';
import { countersCommand } from './counters/command.ts';
import { definitionsCommand } from './definitions/command.ts';
import { devCommand } from './dev/command.ts';
import { dlqCommand } from './dlq/command.ts';
import { doctorCommand } from './doctor/command.ts';
import { bindVariables } from './environment.ts';
import { locksCommand } from './locks/command.ts';
import { operatorCommand } from './operator/command.ts';
import { packageVersion } from './package-root.ts';
import { runCommand } from './run/command.ts';
import { sidecarCommand } from './sidecar/command.ts';

export function createProgram(): Command {
  const program = new Command('tallylock')
    .description('Distributed locks and limit-enforcing counters, on DynamoDB')
    .enablePositionalOptions();
  program.addCommand(devCommand());
  program.addCommand(sidecarCommand());
  program.addCommand(applyCommand());
  program.addCommand(definitionsCommand());
  program.addCommand(runCommand());
  program.addCommand(locksCommand());
  program.addCommand(countersCommand());
  program.addCommand(dlqCommand());
  program.addCommand(doctorCommand());
  program.addCommand(operatorCommand());
  configure(program);
  // Last, so that TALLYLOCK_VERSION means nothing to us.
  return program.version(packageVersion());
}

function configure(command: Command): void {
  const names = command.commands.map((each) => each.name()).join(', ');
  const choices = names && `commands: ${names}; `;
  command.exitOverride().showHelpAfterError(`(${choices}add --help for usage)`);
  bindVariables(command);
  if (command.commands.length === 0) command.hook('preAction', warnOfContradictions);
  command.commands.forEach(configure);
}
