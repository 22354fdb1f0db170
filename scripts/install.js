// Lets `npm start` and `npm test` be the first command in a fresh clone. It runs before anything
// is installed, so it is plain JavaScript and uses only Node.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const read = (path) => JSON.parse(readFileSync(path, 'utf8'));

function isInstalled([name, version]) {
  const manifest = `node_modules/${name}/package.json`;
  return existsSync(manifest) && read(manifest).version === version;
}

const { dependencies, devDependencies } = read('package.json');
// npm writes this file last, so an install that was interrupted lacks it.
const isComplete = existsSync('node_modules/.package-lock.json');

if (!isComplete || !Object.entries({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  console.log('Installing dependencies…');
  // Some dependencies ask for a newer Node than may be running; the install brings that along.
  const command = 'npm install --no-save --include=dev --no-audit --no-fund --loglevel=error';
  process.exitCode = spawnSync(command, { shell: true, stdio: 'inherit' }).status ?? 1;
}
