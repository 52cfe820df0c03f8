import { type Hint, LOWEST_PRIORITY } from '../../policies/hint.js';
import {
  BULK_REQUEST_BYTES,
  MAX_FETCH_BYTES,
  SEQUENTIAL_BYTES,
  SEQUENTIAL_REQUESTS,
  STRAGGLER_BYTES,
  STREAM_DISORDER_BYTES,
  STREAMS_PER_VOLUME,
} from '../tuning.js';

/**
 * How far a read's stream may be taken to have run on the word of its hint. A sort merges more runs than there are
 * streams to follow them, and most of a run would be read before it was recognised.
 */
export function hintedStreamBytes({ kind, priority }: Hint, lengthBytes: number): number {
  const isReadInOrder = kind === 'temporary' || priority === LOWEST_PRIORITY;
  return isReadInOrder && lengthBytes >= BULK_REQUEST_BYTES ? MAX_FETCH_BYTES : 0;
}

/** Recognises interleaved sequential streams. */
export class SequentialDetector {
  private readonly nextOffsetBytes = new Float64Array(STREAMS_PER_VOLUME).fill(-1);
  private readonly runBytes = new Float64Array(STREAMS_PER_VOLUME);
  private readonly requests = new Float64Array(STREAMS_PER_VOLUME);
  /** What has joined behind the head since it last moved. Past the bound on disorder, the stream has ended. */
  private readonly lateBytes = new Float64Array(STREAMS_PER_VOLUME);
  /** Clock replacement: a stream that advances outlives the random requests around it. */
  private readonly lives = new Uint8Array(STREAMS_PER_VOLUME);
  private hand = 0;

  /** How many are running, or have ended without other requests taking their place. */
  get count(): number {
    return this.lives.filter((lives, stream) => lives > 0 && this.isSequential(stream)).length;
  }

  /** How far the request's stream has run, or 0 if the request is not sequential. */
  note(offsetBytes: number, lengthBytes: number): number {
    let stream = 0;
    while (stream < STREAMS_PER_VOLUME && this.nextOffsetBytes[stream] !== offsetBytes) stream++;
    if (stream === STREAMS_PER_VOLUME && lengthBytes >= STRAGGLER_BYTES) stream = this.passingNear(offsetBytes);
    if (stream === STREAMS_PER_VOLUME) {
      stream = this.replace();
      this.nextOffsetBytes[stream] = this.runBytes[stream] = this.requests[stream] = 0;
    } else {
      this.lives[stream] = Math.min(this.requests[stream] * 2, 16);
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
  private passingNear(offsetBytes: number): number {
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
      if (this.lives[this.hand] === 0) return this.hand;
      this.lives[this.hand]--;
    }
  }
}
