// The descriptors of `tallylock run` are its command's, and are often shared with other processes.
import { createWriteStream, lstatSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';

/**
 * Node makes a pipe non-blocking as soon as anything looks at `process.stdout` or `stderr`, as its
 * own sockets do when they close. Every other writer to that pipe then fails when it is full.
 */
export function useBlockingOutput(): void {
  for (const [name, fd] of [['stdout', 1] as const, ['stderr', 2] as const]) {
    const stream = createWriteStream('', { fd, autoClose: false }).on('error', () => {});
    Object.defineProperty(process, name, { value: stream, configurable: true, enumerable: true });
  }
}

interface Descriptor {
  readonly fd: number;
  /** Such as a path, or `pipe:[42502]`. */
  readonly target: string;
  readonly writable: boolean;
}

/**
 * The descriptors above 2 that this process was started with, which Node would close for a child.
 * Ask before opening any. Without /proc, none is found.
 */
export function inheritedDescriptors(): number[] {
  const open = descriptorsOf('self');
  if (open.length === 0) return [];
  const [, parent = ''] = /^PPid:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  const ofParent = new Set(descriptorsOf(parent).map(({ target }) => target));
  // Node has both ends of its own pipes. So has a child of `make -j`, but then its parent has too.
  const isNodesOwn = ({ target, writable }: Descriptor): boolean =>
    target.startsWith('anon_inode:') ||
    (target.startsWith('pipe:') &&
      !ofParent.has(target) &&
      open.some((other) => other.target === target && other.writable !== writable));
  return open.filter((one) => one.fd > 2 && !isNodesOwn(one)).map(({ fd }) => fd);
}

function descriptorsOf(pid: string): Descriptor[] {
  const folder = `/proc/${pid}/fd`;
  return orNone(() => readdirSync(folder)).flatMap((fd) =>
    // The listing includes the descriptor that read it, which is closed by now.
    orNone(() => {
      const writable = (lstatSync(`${folder}/${fd}`).mode & 0o200) !== 0;
      return [{ fd: Number(fd), target: readlinkSync(`${folder}/${fd}`), writable }];
    }),
  );
}

function orNone<T>(read: () => T[]): T[] {
  try {
    return read();
  } catch {
    return [];
  }
}
