// `tallylock run` beside util-linux's flock: each script must print the same under both.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from '@jest/globals';
import { useSidecar } from '../client/fixture.ts';
import { eventually } from '../rig/eventually.ts';
import { CLI, ROOT, startProcess, type Running } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const f = useSidecar(manifest('Lock', 'jobs'));
const scratch = mkdtempSync(join(tmpdir(), 'tallylock-flock-'));
afterAll(() => rmSync(scratch, { recursive: true }));

const IDLE = 'for i in $(seq 500); do sleep 0.1; done';
const UNTIL = 'until_file() { for i in $(seq 500); do [ -e $1 ] && return; sleep 0.1; done; }';
const AS_FIRST = 'unshare --user --map-root-user --pid --fork --kill-child --mount-proc';

const tallylock = (key: string) => `${process.execPath} ${CLI} run jobs ${key} --`;

function bash(wrapper: string, script: string): Running {
  const env = {
    WRAP: wrapper,
    TALLYLOCK_ADDRESS: f.sidecar.address,
    NODE_COMPILE_CACHE: `${ROOT}node_modules/.cache/node`,
  };
  const cwd = mkdtempSync(join(scratch, 'case-'));
  const running = startProcess('bash', ['-c', `${UNTIL}; ${script}`], { cwd, env });
  running.child.stdin.end();
  return running;
}

/** What it is about, the script, and what the script prints. */
const ALIKE = [
  [
    'arguments',
    `$WRAP printf '[%s]' '' 'a b' '$HOME' '*' -- --help --version --skip --env-file none é $'x\\ny'`,
    '[][a b][$HOME][*][--][--help][--version][--skip][--env-file][none][é][x\ny]',
  ],
  [
    'the variables, the folder and the umask',
    `umask 027; export ODD=$'a=b\\nc'; show='env | grep -v "^TALLYLOCK_\\|^_=" | sort; pwd; umask'
     diff <(sh -c "$show") <($WRAP sh -c "$show") && echo same`,
    'same\n',
  ],
  ['binary input', `printf '\\0\\377\\r\\n' | $WRAP od -An -tx1`, ' 00 ff 0d 0a\n'],
  ['input that the command leaves', `echo kept | { $WRAP true; cat; }`, 'kept\n'],
  [
    'files and pipes above descriptor 2',
    `$WRAP sh -c 'cat $0 - <&7 >&5' <(echo first) 5>out 7<<<second; cat out`,
    'first\nsecond\n',
  ],
  [
    "the pipe of make's job server",
    `printf 'a:\\n\\t+@$(WRAP) $(MAKE) -s b\\nb:\\n\\t@echo made\\n' >Makefile; make -s -j2 2>&1`,
    'made\n',
  ],
  [
    'a full pipe, which the command and a later writer wait for',
    `{ $WRAP sh -c 'touch began; head -c 500000 /dev/zero'; head -c 500000 /dev/zero; } 2>&1 |
       { until_file began; sleep 0.5; wc -c; }`,
    '1000000\n',
  ],
  ['a reader that leaves', `$WRAP yes | head -1; echo \${PIPESTATUS[0]}`, 'y\n141\n'],
  ['the highest exit code', `$WRAP sh -c 'exit 255'; echo $?`, '255\n'],
  ['death by SIGKILL', `$WRAP sh -c 'kill -KILL $$'; echo $?`, '137\n'],
  ['death by a signal that Node has no name for', `$WRAP sh -c 'kill -40 $$'; echo $?`, '168\n'],
  ['a script with no #! line', `echo 'echo $1' >job; chmod +x job; $WRAP ./job ran`, 'ran\n'],
  [
    'no signal is blocked or ignored',
    `$WRAP grep -cE '^Sig(Blk|Ign):\\s0+$' /proc/self/status`,
    '2\n',
  ],
  [
    'a child that outlives the command',
    `$WRAP bash -c "$(declare -f until_file); { until_file over; echo alive; } &"; touch over`,
    'alive\n',
  ],
  [
    'Ctrl-C, which must end the loop of the calling script',
    `set -m; bash -c 'for n in 1 2; do $WRAP sh -c "touch began; exec sleep 50"; echo next; done' &
     until_file began; set +m; kill -INT -- -$!; wait $!; echo $?`,
    '130\n',
  ],
  ['the exit code of process 1', `${AS_FIRST} $WRAP sh -c 'echo $PPID; exit 3'; echo $?`, '1\n3\n'],
];

test.concurrent.each(ALIKE)('%s', async (name, script, printed) => {
  const wrappers = ['flock lockfile', tallylock(name.replace(/\W/g, '-'))];
  const exits = await Promise.all(wrappers.map((wrapper) => bash(wrapper, script).exited));
  expect(exits.map(({ stdout }) => stdout)).toEqual([printed, printed]);
});

describe('as process 1, where flock ignores SIGTERM', () => {
  const terminate = 'kill -TERM $(cat /proc/$!/task/$!/children); wait $!; echo $?';

  test.concurrent('the command gets it', async () => {
    const job = `trap "exit 9" TERM; touch began; ${IDLE}`;
    const script = `${AS_FIRST} $WRAP sh -c '${job}' & until_file began; ${terminate}`;
    expect(await bash(tallylock('first'), script).exited).toMatchObject({ stdout: '9\n' });
  });

  test.concurrent('a run that waits leaves the line', async () => {
    await f.tallylock.lock('jobs', 'held');
    const script = `${AS_FIRST} $WRAP echo ran & echo $PWD; until_file waits; ${terminate}`;
    const running = bash(tallylock('held'), script);
    await eventually(() => running.stderr.includes('waiting'), { timeoutMs: 50_000 });
    await f.untilCount('waiters', 1, 'jobs', 'held');
    await startProcess('touch', [join(running.stdout.trim(), 'waits')]).exited;
    expect((await running.exited).stdout).toMatch(/^.*\n143\n$/);
    await f.untilCount('waiters', 0, 'jobs', 'held');
  });
});
