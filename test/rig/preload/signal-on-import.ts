// Preloaded into a process, sends it SIGTERM as it imports the file whose path ends in `?file=`.
import module from 'node:module';

const file = new URL(import.meta.url).searchParams.get('file') ?? '';

type Resolve = (specifier: string, context: unknown) => { url: string };

// The types are those of Node 20, which lacks this call.
(module as unknown as { registerHooks(hooks: object): void }).registerHooks({
  resolve(specifier: string, context: unknown, next: Resolve) {
    const resolved = next(specifier, context);
    if (resolved.url.endsWith(file)) process.kill(process.pid, 'SIGTERM');
    return resolved;
  },
});
