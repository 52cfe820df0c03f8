import { KIB, MIB } from '../../base/units.js';
import { type Hint, LOWEST_PRIORITY } from '../../policies/hint.js';

/** A stream is sequential once it has run this far, in at least this many requests. */
const SEQUENTIAL_BYTES = 512 * KIB;
const SEQUENTIAL_REQUESTS = 4;
const STREAMS_PER_VOLUME = 16;
/** A request of at least the kernel's default read-ahead joins a stream whose head is within the second distance. */
const OUT_OF_ORDER_REQUEST_BYTES = 128 * KIB;
const STREAM_DISORDER_BYTES = 8 * MIB;
/** This is larger than a database page, so the kernel has merged the request or is reading ahead. */
const BULK_REQUEST_BYTES = 32 * KIB;
const HINTED_STREAM_BYTES = 2 * MIB;

/**
 * Takes a large read for part of a long stream if its hint says that the file is read in order. A sort merges more runs
 * than the detector can follow, and most of each run would be read before it was recognised.
 */
export function hintedStreamBytes({ kind, priority }: Hint, lengthBytes: number): number {
  const isReadInOrder = kind === 'temporary' || priority === LOWEST_PRIORITY;
  return isReadInOrder && lengthBytes >= BULK_REQUEST_BYTES ? HINTED_STREAM_BYTES : 0;
}

/** Recognises interleaved sequential streams. */
export class SequentialDetector {
  private readonly nextOffsetBytes = new Float64Array(STREAMS_PER_VOLUME).fill(-1);
  private readonly runBytes = new Float64Array(STREAMS_PER_VOLUME);
  private readonly requests = new Float64Array(STREAMS_PER_VOLUME);
  /** Bytes that arrived behind the head since it last moved. A stream with too many of them has ended. */
  private readonly lateBytes = new Float64Array(STREAMS_PER_VOLUME);
  /** Clock replacement: a stream that advances outlives the random requests around it. */
  private readonly clockCounts = new Uint8Array(STREAMS_PER_VOLUME);
  private hand = 0;

  /** How many are running, or have ended without other requests taking their place. */
  get count(): number {
    let count = 0;
    for (let stream = 0; stream < STREAMS_PER_VOLUME; stream++) {
      if (this.clockCounts[stream] > 0 && this.isSequential(stream)) count++;
    }
    return count;
  }

  /** How far the request's stream has run, or 0 if the request is not sequential. */
  note(offsetBytes: number, lengthBytes: number): number {
    let stream = 0;
    while (stream < STREAMS_PER_VOLUME && this.nextOffsetBytes[stream] !== offsetBytes) stream++;
    if (stream === STREAMS_PER_VOLUME && lengthBytes >= OUT_OF_ORDER_REQUEST_BYTES)
      stream = this.streamNear(offsetBytes);
    if (stream === STREAMS_PER_VOLUME) {
      stream = this.replace();
      this.nextOffsetBytes[stream] = this.runBytes[stream] = this.requests[stream] = 0;
    } else {
      this.clockCounts[stream] = Math.min(this.requests[stream] * 2, 16);
    }
    if (offsetBytes + lengthBytes > this.nextOffsetBytes[stream]) {
      this.nextOffsetBytes[stream] = offsetBytes + lengthBytes;
      this.lateBytes[stream] = 0;
    } else {
      this.lateBytes[stream] += lengthBytes;
    }
    this.runBytes[stream] += lengthBytes;
    this.requests[stream]++;
    return this.isSequential(stream) ? this.runBytes[stream] : 0;
  }

  private isSequential(stream: number): boolean {
    return this.runBytes[stream] >= SEQUENTIAL_BYTES && this.requests[stream] >= SEQUENTIAL_REQUESTS;
  }

  /** The kernel sends its read-ahead and write-back down several queues, so their requests overtake one another. */
  private streamNear(offsetBytes: number): number {
    for (let stream = 0; stream < STREAMS_PER_VOLUME; stream++) {
      if (!this.isSequential(stream) || this.lateBytes[stream] >= STREAM_DISORDER_BYTES) continue;
      const reachBytes = Math.min(this.runBytes[stream], STREAM_DISORDER_BYTES);
      if (Math.abs(offsetBytes - this.nextOffsetBytes[stream]) <= reachBytes) return stream;
    }
    return STREAMS_PER_VOLUME;
  }

  private replace(): number {
    for (;;) {
      this.hand = (this.hand + 1) % STREAMS_PER_VOLUME;
      if (this.clockCounts[this.hand] === 0) return this.hand;
      this.clockCounts[this.hand]--;
    }
  }
}
