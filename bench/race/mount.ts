import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Cleanup } from '../../src/base/async/cleanup.js';
import { mountImage } from '../../test/support/mount.js';
import { runTool } from '../../test/support/run.js';
import type { Session } from '../harness/benchmark.js';
import { startChild } from '../harness/child.js';
import { tethered } from '../harness/tethered.js';
import type { Stack } from './contender.js';
import type { GuestImage } from './guest.js';

/** Linux's usual. Loop devices may have twenty times as much. */
const READ_AHEAD_KIB = '128';

/** Mounts what the guest serves. `release` unmounts it, which writes what the page cache holds. */
export async function mountStack(
  { folder, cleanup }: Session,
  image: GuestImage,
  { guest, devices }: Stack,
): Promise<{ folder: string; release(): Promise<void> }> {
  const file = join(folder, 'export');
  writeFileSync(file, '');
  await startChild(cleanup, tethered([join(image.folder, 'relay'), guest.socket, file]), `${file}.ready`);
  // Lazily, because the loop device lets go of the file a moment after it is gone.
  cleanup.add(() => runTool('umount', ['--lazy', '--no-canonicalize', file]));
  await guest.serve(devices);
  const mount = await mountImage(file, join(folder, 'mount'));
  cleanup.add(mount.release);

  const sysfs = join('/sys/block', basename(mount.device));
  if (readFileSync(join(sysfs, 'loop/dio'), 'utf8').trim() !== '1') {
    throw new Error(`${mount.device} refuses direct I/O, so the page cache would hide the contender`);
  }
  const readAhead = join(sysfs, 'queue/read_ahead_kb');
  const before = readFileSync(readAhead);
  writeFileSync(readAhead, READ_AHEAD_KIB);
  // The setting outlives the attachment, and must be put back while the device is still ours.
  const releasing = new Cleanup();
  releasing.add(mount.release);
  releasing.add(() => writeFileSync(readAhead, before));
  const release = (): Promise<void> => releasing.run();
  cleanup.add(release);
  return { folder: mount.folder, release };
}
