// Gives every flag its TALLYLOCK_* variable.
import type { EventEmitter } from 'node:events';
import { Option, type Command } from 'commander';

/** A flag that counts only when it is typed. */
export class TypedOption extends Option {}

export function variableName(option: Option): string {
  return option.envVar ?? `TALLYLOCK_${option.name().replaceAll('-', '_').toUpperCase()}`;
}

export function bindVariables(command: Command): void {
  const events = command as unknown as EventEmitter;
  for (const option of (command.options as Option[]).splice(0)) {
    const name = variableName(option);
    const isUnbound = option instanceof TypedOption || isNoSetting(option, name, process.env[name]);
    option.envVar = isUnbound ? undefined : name;
    // Commander only looks for a variable that the option had when it was added.
    events.removeAllListeners(`option:${option.name()}`);
    events.removeAllListeners(`optionEnv:${option.name()}`);
    command.addOption(option);
  }
}

function isNoSetting(option: Option, name: string, value: string | undefined): boolean {
  if (value === undefined) return false;
  // Kubernetes describes a Service named tallylock-admin as TALLYLOCK_ADMIN_PORT=tcp://10.0.0.1:80.
  if (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)) return true;
  // Commander turns a switch on whenever its variable exists, whatever it says.
  const isSwitch = !option.required && !option.optional;
  return isSwitch ? !/^(1|true|yes|on)$/i.test(value) : value === '';
}
