// Preloaded into a server, so that a test run that is killed leaves nothing running.
const parent = process.ppid;
setInterval(() => process.ppid === parent || process.kill(process.pid, 'SIGKILL'), 1000).unref();
