import type { TraceRequest } from '../../trace/request.js';

/** The running totals of one stream of requests, as in the Rome model that Ozmen uses: a volume's or a table's. */
export class StreamStats {
  reads = 0;
  writes = 0;
  readBytes = 0;
  writtenBytes = 0;
  /** Requests that do not carry on from an earlier one. */
  runs = 0;
  blockTouches = 0;
  /** Its time on the bare disk, were it alone there. */
  diskMs = 0;
  /** Requests in each slot of the trace's time. */
  readonly slots: Uint32Array;

  constructor(slots: number) {
    this.slots = new Uint32Array(slots);
  }

  get requests(): number {
    return this.reads + this.writes;
  }

  get meanRequestBytes(): number {
    return (this.readBytes + this.writtenBytes) / Math.max(1, this.requests);
  }

  /** The mean number of requests in a sequential run: 1 for random I/O. */
  get runLength(): number {
    return this.requests / Math.max(1, this.runs);
  }

  add(request: TraceRequest, slot: number, startsRun: boolean, blocks: number, diskMs: number): void {
    if (request.operation === 'read') {
      this.reads++;
      this.readBytes += request.lengthBytes;
    } else {
      this.writes++;
      this.writtenBytes += request.lengthBytes;
    }
    if (startsRun) this.runs++;
    this.blockTouches += blocks;
    this.diskMs += diskMs;
    this.slots[slot]++;
  }

  /** A burst is a run of slots with requests in them. */
  bursts(): { bursts: number; activeSlots: number } {
    let bursts = 0;
    let activeSlots = 0;
    this.slots.forEach((requests, slot) => {
      if (requests === 0) return;
      activeSlots++;
      if (!this.slots[slot - 1]) bursts++;
    });
    return { bursts, activeSlots };
  }

  /** The share of this stream's burst time in which `other` is active too. It is not symmetric. */
  overlap(other: StreamStats): number {
    let active = 0;
    let shared = 0;
    for (let slot = 0; slot < this.slots.length; slot++) {
      if (this.slots[slot] === 0) continue;
      active++;
      if (other.slots[slot] > 0) shared++;
    }
    return shared / Math.max(1, active);
  }
}

const REMEMBERED_RUNS = 251;

/** Recognises sequential runs, also when many are interleaved. */
export class RunDetector {
  private readonly ends = new Float64Array(REMEMBERED_RUNS).fill(-1);
  private readonly lengths = new Uint32Array(REMEMBERED_RUNS);

  /** How many requests of its run came before it. */
  positionInRun({ offsetBytes, lengthBytes }: TraceRequest): number {
    const [at, next] = [offsetBytes % REMEMBERED_RUNS, (offsetBytes + lengthBytes) % REMEMBERED_RUNS];
    const position = this.ends[at] === offsetBytes ? this.lengths[at] : 0;
    if (position > 0) this.ends[at] = -1;
    this.ends[next] = offsetBytes + lengthBytes;
    this.lengths[next] = position + 1;
    return position;
  }
}
