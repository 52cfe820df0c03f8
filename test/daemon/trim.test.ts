import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { loadConfig } from '../../src/config/load.js';
import { formatCache } from '../../src/daemon/setup/format.js';
import { TestDaemon } from '../support/daemon.js';
import { runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { liveStatus, nbdkit, OTHERS, overwrite, SOME, verify, write } from './scenario.js';

const SIZE_BYTES = 16 * MIB;
const allocatedMib = (path) => Math.round((statSync(path).blocks * 512) / MIB);

test('TRIM frees the space of a file and of an NBD export, unless it is off, and a crash changes nothing', async (context) => {
  needs(context, 'qemu-io', 'nbdkit');
  const names = ['file', 'export', 'off'];
  const daemon = new TestDaemon({ volumes: Object.fromEntries(names.map((name) => [name, SIZE_BYTES])) });
  for (const name of names) overwrite(daemon.volumePath(name), 0, Buffer.alloc(SIZE_BYTES, 5));
  // The places that identify a volume.
  for (const name of names) overwrite(daemon.volumePath(name), 0, randomBytes(2 * MIB));
  daemon.configure({
    volume: [
      { name: 'file', path: 'file.img' },
      { name: 'export', path: await nbdkit(daemon.volumePath('export'), []) },
      { name: 'off', path: 'off.img', trim: false },
    ],
  });
  await formatCache(loadConfig(daemon.configPath));
  await daemon.start();
  for (const name of names) {
    await write(daemon.uri(name), 7);
    await verify(daemon.uri(name), 5, OTHERS);
    await runTool('qemu-io', ['-f', 'raw', '-d', 'unmap', '-c', `discard 0 ${14 * MIB}`, daemon.uri(name)]);
  }
  expect(names.map((name) => allocatedMib(daemon.volumePath(name)))).toEqual([2, 2, 16]);

  await daemon.kill();
  await daemon.start();
  expect(daemon.log).not.toMatch(/has changed/);
  expect(await liveStatus(daemon)).toMatchObject({ dirty_blocks: 0, alarms: [] });
  for (const name of names) {
    await verify(daemon.uri(name), name === 'off' ? 5 : 0, [...SOME, 11 * MIB, 13 * MIB]);
    await verify(daemon.uri(name), 5, [15 * MIB]);
  }
});
