import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { MIB } from '../../src/base/units.js';
import { LOOP_NEEDS, sparseFile } from '../support/devices.js';
import { mountImage } from '../support/mount.js';
import { eventually, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { formatted, liveStatus, OTHERS, SOME, verify, write } from './scenario.js';

async function freezableFolder(context) {
  needs(context, ...LOOP_NEEDS, 'mkfs.ext4', 'fsfreeze', 'qemu-io');
  const image = sparseFile(64 * MIB);
  const { folder } = await mountImage(image, join(dirname(image), 'mount'), { format: 'ext4' });
  const thaw = () => runTool('fsfreeze', ['--unfreeze', folder]).catch(() => {});
  async function freeze() {
    onTestFinished(async () => void (await thaw()));
    await runTool('fsfreeze', ['--freeze', folder]);
  }
  return { folder, freeze, thaw };
}

test.for([
  ['aio', {}],
  ['workers', { THERMOCLINE_NO_ADDON: '1' }],
])('with the cache file frozen, only writes wait (%s)', async ([io, env], context) => {
  const { folder, freeze, thaw } = await freezableFolder(context);
  const daemon = await formatted({ config: { cache: { path: join(folder, 'ssd.img') }, memory: { size: '0B' } } });
  await daemon.start({ env });
  await write(daemon.uri(), 7);
  await freeze();
  const scattered = Array.from({ length: 12 }, (_, index) => (32 + index) * MIB);
  let written = 0;
  const writes = scattered.map((offset) => write(daemon.uri(), 8, [offset]).then(() => written++));
  await verify(daemon.uri(), 0, OTHERS);
  await verify(daemon.uri(), 7, SOME);
  expect(await liveStatus(daemon)).toMatchObject({ io_path: io, ssd_hits: SOME.length });
  expect(written).toBe(0);
  await thaw();
  await Promise.all(writes);
  await verify(daemon.uri(), 8, scattered);
});

test('a log file that is frozen holds nothing up, and loses no line', async (context) => {
  const { folder, freeze, thaw } = await freezableFolder(context);
  const file = openSync(join(folder, 'log'), 'a');
  const script = `const log = (await import(${JSON.stringify(packagePath('dist/daemon/log.js'))}))
      .createLog({ log: { level: 'info' } });
    for (const line of ['one', 'two', 'three']) log.info(line);
    console.error('went on');`;
  onTestFinished(() => closeSync(file));
  await freeze();
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { stdio: ['ignore', file, 'pipe'] });
  const exited = once(child, 'exit');
  await eventually('the program to go on', () => String(child.stderr.read()).includes('went on'));
  await thaw();
  await exited;
  expect(readFileSync(join(folder, 'log'), 'utf8')).toMatch(/"one"}\n.*"two"}\n.*"three"}\n$/);
});
