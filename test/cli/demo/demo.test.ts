import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { eventually, runTool } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

function startDemo() {
  const temporary = join(scratchFolder(), "o'dd name");
  mkdirSync(temporary);
  const child = spawn(process.execPath, [packagePath('dist/cli.js'), 'demo'], {
    env: { ...process.env, TMPDIR: temporary },
  });
  const exited = once(child, 'close');
  onTestFinished(() => void child.kill('SIGKILL'));
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  return {
    async printed(text) {
      await eventually(text, () => output.includes(text) || child.exitCode !== null);
      expect(output).toContain(text);
      return output;
    },
    async expectCleanStop() {
      // Under npm, Ctrl-C arrives twice.
      child.kill('SIGINT');
      child.kill('SIGINT');
      expect(await exited, output).toEqual([0, null]);
      expect(readdirSync(temporary)).toEqual([]);
    },
  };
}

test('the demo warms its cache, suggests commands that work, and cleans up', async (context) => {
  needs(context, 'nbdinfo', 'fio', 'curl');
  const demo = startDemo();
  const output = await demo.printed('Ctrl-C');
  const hitPercents = [...output.matchAll(/ (\d+)%$/gm)].map(([, percent]) => Number(percent));
  expect(hitPercents[0]).toBe(0);
  expect(Math.max(...hitPercents)).toBeGreaterThan(hitPercents[1]);

  const commands = [...output.matchAll(/^ {2}(\S.*)$/gm)].map(([, command]) => command);
  expect(commands).toHaveLength(5);
  for (const command of commands) expect(await runTool('sh', ['-c', command]), command).toMatch(/spare|data|demo/);
  await demo.expectCleanStop();
});

test('Ctrl-C during the workload cleans up too', async () => {
  const demo = startDemo();
  await demo.printed('no cache');
  await demo.expectCleanStop();
});
