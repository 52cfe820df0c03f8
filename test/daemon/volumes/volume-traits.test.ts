import { spawn } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { TestDaemon } from '../../support/daemon.js';
import { eventually } from '../../support/run.js';
import { findTool, needs } from '../../support/tools.js';
import { write } from '../scenario.js';

const WARNING = /offers neither FLUSH nor FUA[\s\S]*flush = true[\s\S]*assume_durable = true/;

/** The reference server, with the volume exported at its defaults and with `flush = true`. */
async function behindReferenceServer(context) {
  needs(context, 'nbd-server', 'qemu-io');
  const daemon = new TestDaemon();
  const [socket, file] = [daemon.path('server.sock'), daemon.path('server.conf')];
  const image = `exportname = ${daemon.volumePath()}`;
  writeFileSync(file, `[generic]\nunixsock = ${socket}\n[plain]\n${image}\n[flushing]\n${image}\nflush = true\n`);
  const pidFile = daemon.path('server.pid');
  spawn(findTool('nbd-server'), ['-C', file, '-p', pidFile], { stdio: 'ignore' });
  const pid = await eventually('nbd-server', () => existsSync(socket) && Number(readFileSync(pidFile, 'utf8')));
  onTestFinished(() => void process.kill(pid, 'SIGKILL'));
  const use = (name, keys = {}) =>
    daemon.configure({ volume: [{ name: 'data', path: `nbd+unix:///${name}?socket=${socket}`, ...keys }] });
  return { daemon, use };
}

test('a server that cannot sync is named by every command that would otherwise vouch for it', async (context) => {
  const { daemon, use } = await behindReferenceServer(context);
  use('plain');
  expect((await daemon.attempt('doctor')).stdout).toMatch(WARNING);
  expect((await daemon.attempt('init')).stderr).toMatch(WARNING);
  expect(await daemon.run('status')).toMatch(WARNING);
  await daemon.start();
  await write(daemon.uri(), 7);
  const drained = await daemon.attempt('drain');
  expect(drained.stderr).toMatch(WARNING);
  expect(drained.stdout).not.toContain('synced');
  expect((await daemon.run('doctor')).match(/offers neither/g)).toHaveLength(1);
  expect(daemon.log).toContain('offers neither');
  await daemon.stop();

  for (const [name, keys] of [['flushing'], ['plain', { assume_durable: true }], ['plain', { read_only: true }]]) {
    use(name, keys);
    expect((await daemon.status()).warnings).toEqual([]);
  }
});
