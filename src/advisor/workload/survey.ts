import { blockKey } from '../../base/io/block-key.js';
import { type DeviceProfile, requestMs } from '../../devices/model/profile.js';
import { blockCount, firstBlock } from '../../simulator/blocks.js';
import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace } from '../../trace/spool.js';
import { isTransfer, type PartIdentity, PartIndex } from '../placement/parts.js';
import { BlockUsage, PERIODS, USAGE_BLOCK_BYTES } from './block-usage.js';
import { ExtentUsage } from './extent-usage.js';
import { RunDetector, StreamStats } from './stream.js';

const MOST_SLOTS = 2048;
/** A pause shorter than this does not end a burst. */
const SHORTEST_SLOT_MS = 1000;
const UNTIMED_SLOT_REQUESTS = 256;

export interface Part extends PartIdentity {
  readonly stream: StreamStats;
  /** Its entries in `BlockUsage`. */
  readonly entries: readonly number[];
  readonly touchedBytes: number;
}

/** What one pass over a trace tells, in memory that does not grow with it. */
export interface WorkloadSurvey {
  readonly trace: SpooledTrace;
  /** Undefined if the trace has no times: slots then count requests. */
  readonly slotMs: number | undefined;
  readonly whole: StreamStats;
  readonly volumes: readonly StreamStats[];
  readonly parts: readonly Part[];
  readonly blocks: BlockUsage;
  readonly extents: ExtentUsage;
  readonly touchedBytes: number;
}

/** Which of `count` equal parts of the trace's time holds its request number `position`. */
export function slotOf(trace: SpooledTrace, request: TraceRequest, position: number, count: number): number {
  const share = trace.durationMs > 0 ? request.issuedMs / trace.durationMs : position / trace.requests;
  return Math.min(count - 1, Math.floor(share * count));
}

export function surveyTrace(trace: SpooledTrace, volumeProfile: DeviceProfile, absorbsWrites: boolean): WorkloadSurvey {
  const timed = trace.durationMs > 0;
  const wanted = timed ? trace.durationMs / SHORTEST_SLOT_MS : trace.requests / UNTIMED_SLOT_REQUESTS;
  const slots = Math.min(MOST_SLOTS, Math.max(1, Math.floor(wanted)));
  const index = new PartIndex(trace);
  const whole = new StreamStats(slots);
  const volumes = trace.volumes.map(() => new StreamStats(slots));
  const streams = index.parts.map(() => new StreamStats(slots));
  const runs = trace.volumes.map(() => new RunDetector());
  const blocks = new BlockUsage();
  const extents = new ExtentUsage();

  let position = -1;
  for (const batch of batchesOf(trace)) {
    for (const request of batch) {
      position++;
      if (!isTransfer(request)) continue;
      const { volume, offsetBytes, lengthBytes } = request;
      const isWrite = request.operation === 'write';
      const startsRun = runs[volume].positionInRun(request) === 0;
      const randomPattern = isWrite ? 'random_write' : 'random_read';
      const sequentialPattern = isWrite ? 'sequential_write' : 'sequential_read';
      const diskMs = requestMs(volumeProfile, startsRun ? randomPattern : sequentialPattern, lengthBytes);
      const part = index.partOf(request);
      const slot = slotOf(trace, request, position, slots);
      const count = blockCount(request, USAGE_BLOCK_BYTES);
      for (const stream of [whole, volumes[volume], streams[part]]) stream.add(request, slot, startsRun, count, diskMs);
      extents.add(volume, offsetBytes, lengthBytes, part, diskMs);
      const period = Math.floor((position / trace.requests) * PERIODS);
      const touch = { part, period, isWrite, ms: diskMs / count, avoidable: absorbsWrites || !isWrite };
      const first = blockKey(volume, firstBlock(request, USAGE_BLOCK_BYTES));
      for (let key = first; key < first + count; key++) blocks.add(key, touch);
    }
  }
  const entries = blocks.groupBy(streams.length, (entry) => blocks.parts[entry]);
  const parts = index.parts.map((identity, part) => ({
    ...identity,
    stream: streams[part],
    entries: entries[part],
    touchedBytes: blocks.bytesOf(entries[part].length),
  }));
  const slotMs = timed ? trace.durationMs / slots : undefined;
  return { trace, slotMs, whole, volumes, parts, blocks, extents, touchedBytes: blocks.bytesOf(blocks.count) };
}
