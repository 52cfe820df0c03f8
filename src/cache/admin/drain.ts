import { messageOf, UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { Scheduler } from '../cleaning/cleaners.js';
import { describeRefusals } from '../cleaning/refusals.js';
import type { Progress } from '../core/tasks.js';
import type { Maintenance } from '../maintenance.js';
import type { Uses } from '../parts.js';
import type { Volume } from '../volume/volume.js';

/** While a volume drains, its writes go straight home, so the dirty data can only shrink. */
export async function drainVolumes(
  parts: Uses<'tasks' | 'blockBytes' | 'table' | 'ssd'>,
  scheduler: Scheduler,
  maintenance: Maintenance,
  volumes: readonly Volume[],
  progress?: Progress,
): Promise<void> {
  const { table, blockBytes } = parts;
  const dirtyBytes = (): number => volumes.reduce((sum, { id }) => sum + table.tallies[id].dirty, 0) * blockBytes;
  const totalBytes = dirtyBytes();
  const report = (): void => progress?.(Math.max(0, totalBytes - dirtyBytes()), totalBytes);

  const drainOne = async (volume: Volume): Promise<UserError[]> => {
    const tally = table.tallies[volume.id];
    const stillDirty = (): string => `Volume ${volume.name} still has ${formatSize(tally.dirty * blockBytes)} dirty`;
    try {
      // Writes that were being absorbed when the drain began must land before the last sweep.
      await volume.writesInFlight();
      if (tally.lost > 0) await maintenance.retryLost(volume);
      await scheduler.of(volume).drain(report);
      await volume.home.syncClientWrites();
      await parts.ssd.journal.sealed();
    } catch (error) {
      const problem = tally.dirty > 0 ? stillDirty() : `Volume ${volume.name} could not be synced`;
      const remedy = 'Mend the device and drain again. Dirty data stays in the cache meanwhile.';
      if (volume.refused.size === 0) return [new UserError(`${problem}: ${messageOf(error)}.`, remedy)];
      const listing = `\`thermocline lost ${volume.name} --all\` lists what is still dirty.`;
      return [new UserError(`${problem}: ${messageOf(error)}; ${describeRefusals(volume)}.`, `${remedy} ${listing}`)];
    }
    if (tally.dirty === 0) return [];
    if (parts.tasks.isClosing)
      return [new UserError(`${stillDirty()}: the daemon is stopping.`, 'Drain again once it has stopped.')];
    const remedy = 'Run `thermocline lost` to list the ranges, and see docs/recovery.md.';
    return [new UserError(`${stillDirty()}, which the cache cannot read back.`, remedy)];
  };

  for (const volume of volumes) volume.drains++;
  report();
  const failures = (await Promise.all(volumes.map(drainOne))).flat();
  for (const volume of volumes) volume.drains--;
  if (failures.length === 0) return;
  const remedies = new Set(failures.map((failure) => failure.remedy));
  throw new UserError(failures.map((failure) => failure.problem).join('\n'), [...remedies].join('\n'));
}
