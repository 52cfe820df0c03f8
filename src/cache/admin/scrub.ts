import { UserError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { KIB } from '../../base/units.js';
import { MAPPED } from '../../mapping/columns.js';
import type { Progress } from '../core/tasks.js';
import type { BlockVersion } from '../table/block-table.js';
import type { EngineParts } from './engine-parts.js';
import { WALK_STEP } from './inventory.js';
import { throttle } from './throttle.js';

const STEP_BYTES = 256 * KIB;

export interface ScrubReport {
  readonly checkedBlocks: number;
  /** Bad clean blocks, which are dropped and will be fetched again. */
  readonly droppedBlocks: number;
  readonly lostBlocks: number;
}

/** Reads every block on the SSD and checks it. While clients are busy it takes half of the SSD's time. */
export async function scrub(parts: EngineParts, progress?: Progress): Promise<ScrubReport> {
  const { context, volumes, table, ssd, ssdReader } = parts;
  const { clock, blockBytes } = context;
  const report = { checkedBlocks: 0, droppedBlocks: 0, lostBlocks: 0 };
  const totalBytes = table.total.cached * blockBytes;
  const buffer = ioBuffers.take(STEP_BYTES);
  try {
    for (let entry = 0; entry < table.end; ) {
      const versions: BlockVersion[] = [];
      const endEntry = Math.min(entry + WALK_STEP, table.end);
      for (; entry < endEntry && versions.length * blockBytes < buffer.length; entry++) {
        if (table.is(entry, MAPPED)) versions.push(table.versionOf(entry, versions.length * blockBytes));
      }
      const startMs = clock.nowMs();
      const { dropped, lost } = await ssdReader.read(versions, buffer);
      if (ssd.isBypassed) throw new UserError('The SSD does not answer.', 'See docs/recovery.md.');
      report.checkedBlocks += versions.length;
      report.droppedBlocks += dropped.length;
      report.lostBlocks += lost.length;
      progress?.(Math.min(report.checkedBlocks * blockBytes, totalBytes), totalBytes);
      const share = volumes.some((volume) => volume.lastRequestMs >= startMs) ? 1 / 2 : 1;
      await throttle(context, { startMs, endMs: clock.nowMs() }, () => share);
    }
  } finally {
    ioBuffers.give(buffer);
  }
  return report;
}
