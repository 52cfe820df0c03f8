import { sleep } from '../../base/async/clock.js';
import type { Progress } from '../core/tasks.js';
import type { Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';

const POLL_MS = 100;
/** A drain that is this short is hardly felt. */
const SHORT_DRAIN_MS = 250;
/** Clients dirty more during each pass. Another is worth making only if the last left less than this share. */
const SHRINKING_SHARE = 0.75;
/** If nothing is written back for this long, the drain takes over, and says what is wrong. */
const LONGEST_STALL_MS = 5000;

/**
 * Writes back in the background while new writes are still cached, until the dirty data is little or shrinks no further.
 * A drain sends the clients' writes straight to the disk, so this makes that slow spell short.
 */
export async function cleanAhead(
  { context, table, cleaners }: EngineParts,
  volumes: readonly Volume[],
  { progress, throwIfCancelled }: { readonly progress?: Progress; throwIfCancelled?(): void },
): Promise<void> {
  const { clock, blockBytes } = context;
  const sum = (blocksOf: (volume: Volume) => number): number => volumes.reduce((all, it) => all + blocksOf(it), 0);
  const dirtyBlocks = (): number => sum(({ id }) => table.countsOf(id).dirty);
  const cleanedBefore = sum(({ counters }) => counters.cleanedBlocks);
  let pass = { dirtyBlocks: dirtyBlocks(), cleanedBlocks: 0 };
  let lastMove = { atMs: clock.nowMs(), cleanedBlocks: 0 };
  await cleaners.whileCleaningEverything(volumes, async () => {
    while (context.settings.mode === 'write-back' && !context.tasks.isClosing) {
      throwIfCancelled?.();
      const leftMs = cleaners.drainEstimateMs(volumes);
      const cleanedBlocks = sum(({ counters }) => counters.cleanedBlocks) - cleanedBefore;
      if (cleanedBlocks > lastMove.cleanedBlocks) lastMove = { atMs: clock.nowMs(), cleanedBlocks };
      if (leftMs <= SHORT_DRAIN_MS || clock.nowMs() - lastMove.atMs >= LONGEST_STALL_MS) return;
      if (cleanedBlocks - pass.cleanedBlocks >= pass.dirtyBlocks) {
        if (dirtyBlocks() > SHRINKING_SHARE * pass.dirtyBlocks) return;
        pass = { dirtyBlocks: dirtyBlocks(), cleanedBlocks };
      }
      progress?.(cleanedBlocks * blockBytes, (cleanedBlocks + dirtyBlocks()) * blockBytes, leftMs);
      await sleep(clock, POLL_MS);
    }
  });
}
