import { rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { eventually, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { formatted } from './scenario.js';

test('serve prints readable lines on a terminal, and JSON elsewhere', async (context) => {
  needs(context, 'tmux');
  const daemon = await (await formatted()).start();
  await daemon.stop();
  expect(
    daemon.log
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).msg),
  ).toContain('serving');

  const tmux = (...args) => runTool('tmux', ['-S', daemon.path('tmux'), '-f', '/dev/null', ...args]);
  const serve = [process.execPath, packagePath('dist/cli.js'), 'serve', '-c', daemon.configPath];
  await tmux('new-session', '-d', 'sh', '-c', 'trap : INT; "$@"; read line', 'sh', ...serve);
  onTestFinished(async () => void (await tmux('kill-server')));
  const screen = () => tmux('capture-pane', '-p', '-J');
  await eventually('the start', async () => (await screen()).includes('serving'));
  await tmux('send-keys', 'C-c');
  await eventually('the stop', async () => (await screen()).includes('stopped'));
  expect(await screen()).toMatch(/^\d\d:\d\d:\d\d INFO {2}serving \(socket: \S+, volumes: data, mode: write-back/m);
  expect(await screen()).not.toContain('{');
});

test('a warning leaves out the fields that it has no value for', async () => {
  const daemon = await formatted();
  rmSync(daemon.path('ssd.img'));
  const { stderr } = await daemon.attempt('drain');
  expect(stderr).toMatch(/^warning: The cache device .* is missing/m);
  expect(stderr).not.toContain('undefined');
});
