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
import { runTool } from '../attach/tools.js';
import { syncFolder } from './durable-files.js';
import type { CacheFacts } from './record.js';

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
    await runTool('blkdiscard', ['--zeroout', range, String(HEADER_BYTES), path], 'Check the SSD, and see `dmesg`.');
    await withCleanup(async (cleanup) => cleanup.closing(await openDevice(path, { role: 'cache' })).flush());
  }
}

/** A cache file that the operator chose to keep stays, even if it lies in this folder. */
export async function deleteState({ stateDir, path }: CacheFacts): Promise<void> {
  if (!existsSync(stateDir)) return;
  const entries = entriesOf(stateDir).map((name) => join(stateDir, name));
  for (const entry of entries) if (entry !== path) await rm(entry, { recursive: true, force: true });
  await syncFolder(stateDir);
  await rmdir(stateDir).catch((error) => {
    if (!['EBUSY', 'ENOTEMPTY', 'ENOTDIR'].includes(codeOf(error) ?? '')) throw error;
  });
}
