// The flags with which the operator tells a sidecar what its pod waits for.
import { InvalidArgumentError, type Command } from 'commander';
import { OBJECT_NAME } from '../../core/manifests/names.ts';
import type { SidecarOptions } from '../../sidecar/sidecar.ts';
import type { Prerequisite } from '../../sidecar/pod/startup.ts';

export interface PodFlags {
  readonly podHold?: { readonly lock: string; readonly key: string };
  readonly podOwner?: string;
  readonly waitFor?: Prerequisite[];
}

export function withPodFlags(command: Command): Command {
  return command
    .option('--pod-hold <lock/key>', 'hold this key for the whole pod', parseHold)
    .option('--pod-owner <owner>', 'the owner of that hold')
    .option(
      '--wait-for <list>',
      'fail /startupz until the store has these: Store, Lock/NAME, Counter/NAME',
      parsePrerequisites,
    )
    .hook('preAction', () => {
      const { podHold, podOwner } = command.opts<PodFlags>();
      if (podHold && !podOwner)
        command.error('error: --pod-hold needs --pod-owner', { exitCode: 2 });
    });
}

export function podOptions(flags: PodFlags): Pick<SidecarOptions, 'podHold' | 'waitFor'> {
  const { podHold, podOwner: owner, waitFor } = flags;
  return { podHold: podHold && owner ? { ...podHold, owner } : undefined, waitFor };
}

function parseHold(text: string): PodFlags['podHold'] {
  const [, lock = '', key = ''] = /^([^/]*)\/(.+)$/s.exec(text) ?? [];
  if (OBJECT_NAME.test(lock)) return { lock, key };
  throw new InvalidArgumentError('Give LOCK/KEY, such as jobs/nightly.');
}

function parsePrerequisites(text: string): Prerequisite[] {
  return text.split(',').map((item) => {
    const [, kind, name = ''] = /^(\w+)(?:\/(.*))?$/.exec(item.trim()) ?? [];
    if (kind === 'Store' && name === '') return { kind };
    if ((kind === 'Lock' || kind === 'Counter') && OBJECT_NAME.test(name)) return { kind, name };
    throw new InvalidArgumentError('Give Store, Lock/NAME or Counter/NAME, separated by commas.');
  });
}
