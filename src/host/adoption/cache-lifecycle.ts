import { existsSync } from 'node:fs';
import { rm, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { withCleanup } from '../../base/async/cleanup.js';
import { codeOf, UserError } from '../../base/errors.js';
import { HEADER_BYTES } from '../../config/geometry.js';
import type { Config } from '../../config/schema.js';
import { describeData } from '../../daemon/setup/existing-content.js';
import { formatCache } from '../../daemon/setup/format.js';
import { isHeaderOverlaid, readHeader } from '../../daemon/ssd/header.js';
import { openDevice } from '../../devices/local/open-device.js';
import { entriesOf, statOrNothing } from '../../devices/local/sysfs.js';
import { syncFolder } from './durable-files.js';
import type { CacheFacts } from './record.js';
import { runToEnd } from './run-to-end.js';

const STATE_FILE =
  /^(mapping\.sqlite(-\w+)?|lock|(control|fuse)\.sock|(hot-map|pins|ssd-wear|last-crash|replacement|filters|verify)\.json)(\.new)?$/;

/** An interrupted command may be finished much later, when the device has found another use. */
function contentOf(path: string): Promise<'cache' | 'nothing' | 'other data'> {
  return withCleanup(async (cleanup) => {
    const stats = statOrNothing(path);
    if (!stats || (stats.isFile() && stats.size === 0n)) return 'nothing';
    const device = cleanup.closing(await openDevice(path, { readOnly: true }));
    if ((await readHeader(device)) && !(await isHeaderOverlaid(device))) return 'cache';
    return (await describeData(path, device)) ? 'other data' : 'nothing';
  });
}

/** The daemon records each volume when it first opens it. A cache that is there is from an interrupted run. */
export async function formatWithoutVolumes(config: Config): Promise<void> {
  if ((await contentOf(config.cache.path)) === 'other data') {
    throw new UserError(`${config.cache.path} is no longer blank.`, 'Check what has written to it.');
  }
  await formatCache({ ...config, volumes: [] }, { force: true });
}

/** The header goes last, so that an interrupted erase can tell that the device is still ours. */
export async function eraseCache({ path }: CacheFacts): Promise<void> {
  if ((await contentOf(path)) !== 'cache') return;
  if (statOrNothing(path)?.isFile()) return rm(path).then(() => syncFolder(dirname(path)));
  // A plain discard can leave data readable.
  for (const range of ['--offset', '--length']) {
    await runToEnd('blkdiscard', ['--zeroout', range, String(HEADER_BYTES), path], 'Check the SSD, and see `dmesg`.');
    await withCleanup(async (cleanup) => cleanup.closing(await openDevice(path, { role: 'cache' })).flush());
  }
}

/** The folder may hold more by now, such as a tablespace on the same SSD, so only the daemon's own files go. */
export async function deleteState({ stateDir }: CacheFacts): Promise<void> {
  if (!existsSync(stateDir)) return;
  for (const name of entriesOf(stateDir)) if (STATE_FILE.test(name)) await rm(join(stateDir, name), { force: true });
  await syncFolder(stateDir);
  await rmdir(stateDir).catch((error) => {
    if (!['EBUSY', 'ENOTEMPTY', 'ENOTDIR'].includes(codeOf(error) ?? '')) throw error;
  });
}
