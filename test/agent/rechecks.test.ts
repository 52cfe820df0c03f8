import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { extentsOf } from '../../src/agent/files.js';
import { serveRechecks } from '../../src/agent/rechecks.js';
import { KIB, MIB } from '../../src/base/units.js';
import { RecheckQueue } from '../../src/daemon/pages/recheck-queue.js';
import { MOUNT_NEEDS, mountImage } from '../support/mount.js';
import { needs, scratchFolder } from '../support/tools.js';

test('the agent has the kernel write out a page of its own file, and leaves other files alone', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'addon');
  const image = join(scratchFolder(), 'disk.img');
  writeFileSync(image, '');
  truncateSync(image, 16 * MIB);
  const path = join((await mountImage(image, `${image}.mount`, { format: 'ext4' })).folder, 'table');
  writeFileSync(path, Buffer.alloc(64 * KIB, 'old'), { flush: true });
  const newer = Buffer.alloc(64 * KIB, 'new');
  writeFileSync(path, newer, { flag: 'r+' });

  const { extents } = extentsOf(path);
  const page = { volume: 'data', offset_bytes: extents[0].physicalBytes + 8 * KIB, length_bytes: 8 * KIB };
  const rechecks = new RecheckQueue();
  const ids = [path, '/not/tracked'].map((file) => rechecks.ask({ file, ...page }));
  const call = async (_method, _route, { done }) => {
    rechecks.close(done);
    return rechecks.list();
  };
  const file = { extents, location: { volume: 'data', startBytes: 0 } };
  const resent = [];
  const resend = async (paths) => void resent.push([...paths], rechecks.isOpen(ids[0]));
  await serveRechecks({ call }, (wanted) => (wanted === path ? file : undefined), resend);

  expect(resent).toEqual([[path], true]);
  expect(ids.map((id) => rechecks.isOpen(id))).toEqual([false, true]);
  const onDisk = readFileSync(image).subarray(page.offset_bytes, page.offset_bytes + 8 * KIB);
  expect(onDisk.equals(newer.subarray(8 * KIB, 16 * KIB))).toBe(true);
});
