// AWS's Java lock client, in a process that takes one job per line.
import { once } from 'node:events';
import { mkdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

import { awsEnvironment } from '../../test/rig/aws.ts';
import { ROOT, startProcess } from '../../test/rig/processes.ts';
import type { CycleReport, Cycles } from '../app/locking.ts';
import { PEER_TABLES } from '../app/names.ts';

const SOURCE = `${ROOT}bench/peers/java`;
const CACHE = `${ROOT}node_modules/.cache`;

export interface JavaPeer {
  /** Without `pollMs`, the client's default. */
  lockCycles(job: Cycles, pollMs?: number): Promise<CycleReport>;
  stop(): Promise<unknown>;
}

let classpath: Promise<string> | undefined;

export async function startJavaPeer(endpoint: string): Promise<JavaPeer> {
  const args = ['-cp', await (classpath ??= fetchClient()), `${SOURCE}/Peer.java`];
  const java = startProcess('java', [...args, endpoint, PEER_TABLES.plain], {
    env: awsEnvironment(endpoint),
  });
  const lines = createInterface({ input: java.child.stdout });
  async function nextLine(): Promise<string> {
    const line = await Promise.race([once(lines, 'line'), java.exited.then(() => undefined)]);
    if (!line) throw new Error(`the Java peer ended; it needs a JDK, 17 or later\n${java.stderr}`);
    return line[0];
  }
  await nextLine();
  return {
    async lockCycles(job, pollMs) {
      const [calls, durationMs] = 'calls' in job ? [job.calls, 0] : [0, job.durationMs];
      const fields = [job.callers, calls, durationMs, job.holdMs ?? 0, pollMs ?? -1, job.key ?? ''];
      java.child.stdin.write(`${fields.join(',')}\n`);
      return JSON.parse(await nextLine());
    },
    stop: () => java.stop('SIGKILL'),
  };
}

async function fetchClient(): Promise<string> {
  mkdirSync(CACHE, { recursive: true });
  const file = `${CACHE}/java-peer-classpath`;
  const { code, stdout, stderr } = await startProcess('mvn', [
    '--quiet',
    '--batch-mode',
    `--file=${SOURCE}/pom.xml`,
    `-Dmdep.outputFile=${file}`,
    'org.apache.maven.plugins:maven-dependency-plugin:3.6.1:build-classpath',
  ]).exited;
  if (code !== 0) throw new Error(`Maven could not fetch the Java peer\n${stdout}${stderr}`);
  return readFileSync(file, 'utf8');
}
