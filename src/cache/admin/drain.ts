import { panicIfBug } from '../../base/assert.js';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { Progress } from '../core/tasks.js';
import { LOST } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';
import { forEachEntry } from './inventory.js';

export async function drainVolumes(parts: EngineParts, volumes: readonly Volume[], progress?: Progress): Promise<void> {
  const { context, table, cleaners } = parts;
  const dirtyBytes = (): number =>
    volumes.reduce((sum, { id }) => sum + table.countsOf(id).dirty, 0) * context.blockBytes;
  const totalBytes = dirtyBytes();
  const report = (): void =>
    progress?.(Math.max(0, totalBytes - dirtyBytes()), totalBytes, cleaners.drainEstimateMs(volumes));
  report();
  const drainAll = (): Promise<(UserError | undefined)[]> =>
    Promise.all(volumes.map((volume) => drainVolume(parts, volume, report)));
  const failures = (await cleaners.whileDraining(volumes, drainAll)).filter((failure) => failure !== undefined);
  if (failures.length === 0) return;
  const remedies = new Set(failures.map((failure) => failure.remedy));
  throw new UserError(failures.map((failure) => failure.problem).join('\n'), [...remedies].join('\n'));
}

/** Returns why the backing disk is still incomplete, if it is. */
async function drainVolume(parts: EngineParts, volume: Volume, onBatch: () => void): Promise<UserError | undefined> {
  const { context, table, mapping } = parts;
  const cleaner = parts.cleaners.of(volume);
  const counts = table.countsOf(volume.id);
  const stillDirty = (): string =>
    `Volume ${volume.name} still has ${formatSize(counts.dirty * context.blockBytes)} dirty`;
  try {
    // Writes that were on their way to the SSD when the drain began must land before the last sweep.
    await volume.waitForWrites();
    if (counts.lost > 0) await retryLostBlocks(parts, volume);
    await cleaner.drain(onBatch);
    await volume.backing.syncClientWrites();
    await mapping.seal();
  } catch (error) {
    panicIfBug(error);
    const problem = counts.dirty > 0 ? stillDirty() : `Volume ${volume.name} could not be synced`;
    const remedy = 'Mend the device and drain again. Dirty data stays in the cache meanwhile.';
    const where = cleaner.describeUnwritable();
    const listing = where && ` \`thermocline lost ${volume.name} --all\` lists what is still dirty.`;
    return new UserError(`${problem}: ${error.message}${where}.`, `${remedy}${listing}`);
  }
  if (counts.dirty === 0) return undefined;
  if (context.tasks.isClosing) {
    return new UserError(`${stillDirty()}: the daemon is stopping.`, 'Drain again once it has stopped.');
  }
  const remedy = 'Run `thermocline lost` to list the ranges, and see docs/recovery.md.';
  return new UserError(`${stillDirty()}, which the cache cannot read back.`, remedy);
}

function retryLostBlocks(parts: EngineParts, volume: Volume): Promise<void> {
  return forEachEntry(parts, LOST, (entry, key) => {
    if (key >= volume.firstKey && key < volume.endKey) parts.table.change(entry, 0, LOST);
  });
}
