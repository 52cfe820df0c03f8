import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startDaemon, TestDaemon, thermocline } from '../../support/daemon.js';

/** Fails to load SQLite's addon as Node.js does when it was compiled for another major version. */
const OTHER_NODE = `
const { dlopen } = process;
process.dlopen = (module, file, ...rest) => {
  if (!file.endsWith('better_sqlite3.node')) return dlopen(module, file, ...rest);
  throw Object.assign(new Error('compiled against a different Node.js version'), { code: 'ERR_DLOPEN_FAILED' });
};`;

async function expectRefusal(daemon, command) {
  writeFileSync(daemon.path('other-node.cjs'), OTHER_NODE);
  const env = { PATH: process.env.PATH, NODE_OPTIONS: `--require ${daemon.path('other-node.cjs')}` };
  const { code, stdout, stderr } = await thermocline([command, '-c', daemon.configPath], { env });
  expect(stdout + stderr).toContain(`is not built for this Node.js, ${process.version}`);
  expect(code).toBe(1);
}

test.for(['serve', 'drain', 'status'])('%s says when SQLite was built for another Node.js', async (command) => {
  const daemon = new TestDaemon();
  await daemon.run('init');
  await expectRefusal(daemon, command);
});

test('doctor says so while the old daemon still serves, before a restart would fail', async () => {
  await expectRefusal(await startDaemon(), 'doctor');
});
