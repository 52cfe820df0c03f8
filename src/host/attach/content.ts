import { open } from 'node:fs/promises';
import type { UserError } from '../../base/errors.js';
import { MIB } from '../../base/units.js';
import { runTool } from './tools.js';

/** 'storage' is whatever cannot be mounted itself: partitions, LVM, RAID, LUKS or swap. */
export type Content = 'filesystem' | 'storage' | 'nothing' | 'unreadable';

export const STORAGE_REMEDY =
  "Set the volume's path to the partition or logical volume that holds the filesystem, or see docs/operating/attaching.md.";

async function readsAtStart(path: string): Promise<boolean> {
  try {
    const handle = await open(path, 'r');
    // A read that fails partway comes back short, so only the next one says so.
    for await (const _chunk of handle.createReadStream({ end: MIB - 1 }));
    return true;
  } catch {
    return false;
  }
}

/** What a device or file holds. Undefined without blkid. */
export async function contentOf(path: string): Promise<Content | undefined> {
  // Only a missing tool comes with a remedy. blkid itself fails alike on a blank device and on one it cannot read.
  const tags = await runTool('blkid', ['--probe', '--output', 'export', path], '').catch((error: UserError) =>
    error.remedy ? undefined : '',
  );
  if (tags === undefined) return undefined;
  if (/^USAGE=filesystem$/m.test(tags)) return 'filesystem';
  if (/^(PT)?TYPE=/m.test(tags)) return 'storage';
  return (await readsAtStart(path)) ? 'nothing' : 'unreadable';
}
