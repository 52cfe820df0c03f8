import { blockKey } from '../base/io/block-key.js';
import { KIB } from '../base/units.js';
import { type Hint, NO_HINT } from '../policies/hint.js';
import type { TraceRequest } from '../trace/request.js';
import { packHint, unpackHint } from '../trace/request-rows.js';
import type { SpooledTrace } from '../trace/spool.js';

const REGION_BYTES = 32 * KIB;
/** A prime, so that regions a power of two apart do not collide. */
const REMEMBERED_REGIONS = 2_097_143;

/**
 * Stands in for the daemon's hint table. A trace has hints only on its requests, but the engine also asks about
 * blocks that it cleans or fetches ahead, so the last hint seen at each region is kept, in a table of fixed size.
 */
export class TraceHints {
  private readonly priorities = new Map<number, number>();
  private readonly regions: Float64Array;
  private readonly packedHints: Float64Array;
  private current: TraceRequest | undefined;
  private currentHint = NO_HINT;

  constructor(trace: SpooledTrace, priorities: Readonly<Record<string, number>> = {}) {
    for (const [objectId, name] of trace.objects) {
      if (Object.hasOwn(priorities, name)) this.priorities.set(objectId, priorities[name]);
    }
    this.regions = new Float64Array(trace.hasHints ? REMEMBERED_REGIONS : 0);
    this.packedHints = new Float64Array(this.regions.length);
  }

  /** Notes the request that is about to be issued, and returns the hint that applies to it. */
  issue(request: TraceRequest): Hint {
    if (this.regions.length === 0 || request.operation === 'flush') return NO_HINT;
    const priority = this.priorities.get(request.hint.objectId);
    this.current = request;
    this.currentHint = priority === undefined ? request.hint : { ...request.hint, priority };
    if (request.operation === 'trim') return this.currentHint;
    const packed = packHint(this.currentHint);
    const first = regionOf(request.volume, request.offsetBytes);
    const last = regionOf(request.volume, request.offsetBytes + request.lengthBytes - 1);
    for (let region = first; region <= Math.min(last, first + REMEMBERED_REGIONS); region++) {
      this.regions[region % REMEMBERED_REGIONS] = region;
      this.packedHints[region % REMEMBERED_REGIONS] = packed;
    }
    return this.currentHint;
  }

  /** The hint of the current request if the range overlaps it, or else the last one seen where the range starts. */
  within(volume: number, offsetBytes: number, lengthBytes: number): Hint {
    const { current } = this;
    if (!current) return NO_HINT;
    const intoBytes = offsetBytes - current.offsetBytes;
    if (volume === current.volume && intoBytes > -lengthBytes && intoBytes < current.lengthBytes)
      return this.currentHint;
    const region = regionOf(volume, offsetBytes);
    const slot = region % REMEMBERED_REGIONS;
    return this.regions[slot] === region ? unpackHint(this.packedHints[slot]) : NO_HINT;
  }
}

function regionOf(volume: number, offsetBytes: number): number {
  return blockKey(volume, Math.floor(offsetBytes / REGION_BYTES));
}
