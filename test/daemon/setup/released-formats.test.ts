import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../src/base/units.js';
import { thermocline } from '../../support/daemon.js';
import { scratchFolder } from '../../support/tools.js';

const CONFIG = `
[cache]
path = "ssd.img"
mode = "write-back"

[[volume]]
name = "data"
path = "hdd.img"
`;

/** These files are what a release stored. They are never regenerated: a new format gets a folder beside them. */
function released(name) {
  return gunzipSync(readFileSync(new URL(`format-1/${name}.gz`, import.meta.url)));
}

test('a cache of format 1 opens warm, and drains its whole and partial dirty blocks', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'state'));
  writeFileSync(join(folder, 'state/mapping.sqlite'), released('mapping.sqlite'));
  writeFileSync(join(folder, 'ssd.img'), released('ssd.img'));
  writeFileSync(join(folder, 'hdd.img'), Buffer.alloc(8 * MIB));
  writeFileSync(join(folder, 'thermocline.toml'), CONFIG);
  const run = (...args) => thermocline([...args, '-c', join(folder, 'thermocline.toml')]);

  expect(JSON.parse((await run('status', '--json')).stdout)).toMatchObject({ cached_blocks: 67, dirty_blocks: 3 });
  expect(await run('accept', 'data')).toMatchObject({ code: 0 });
  expect(await run('drain')).toMatchObject({ code: 0 });
  const expected = Buffer.alloc(8 * MIB)
    .fill(0x11, 2 * MIB, 2 * MIB + 8 * KIB)
    .fill(0x22, 3 * MIB + 512, 3 * MIB + 1024);
  expect(readFileSync(join(folder, 'hdd.img')).equals(expected)).toBe(true);
});
