// Gives every flag its TALLYLOCK_* variable.
import type { Command, Option } from 'commander';

export function variableName(option: Option): string {
  return option.envVar ?? `TALLYLOCK_${option.name().replaceAll('-', '_').toUpperCase()}`;
}

export function bindVariables(command: Command): void {
  for (const option of command.options) {
    if (option.long === '--version') continue;
    const name = variableName(option);
    option.envVar = isNoSetting(option, name, process.env[name]) ? undefined : name;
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
