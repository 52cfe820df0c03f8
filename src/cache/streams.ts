import { SEQUENTIAL_BYTES, SEQUENTIAL_REQUESTS, STREAMS_PER_VOLUME } from './tuning.js';

/** Recognises interleaved sequential streams. */
export class Streams {
  private readonly nextOffsetBytes = new Float64Array(STREAMS_PER_VOLUME).fill(-1);
  private readonly runBytes = new Float64Array(STREAMS_PER_VOLUME);
  private readonly requests = new Float64Array(STREAMS_PER_VOLUME);
  /** Clock replacement: a stream that advances outlives the random requests around it. */
  private readonly lives = new Uint8Array(STREAMS_PER_VOLUME);
  private hand = 0;

  /** How far the request's stream has run, or 0 if the request is not sequential. */
  note(offsetBytes: number, lengthBytes: number): number {
    let stream = 0;
    while (stream < STREAMS_PER_VOLUME && this.nextOffsetBytes[stream] !== offsetBytes) stream++;
    if (stream === STREAMS_PER_VOLUME) {
      stream = this.replace();
      this.runBytes[stream] = this.requests[stream] = 0;
    } else {
      this.lives[stream] = Math.min(this.requests[stream] * 2, 16);
    }
    this.nextOffsetBytes[stream] = offsetBytes + lengthBytes;
    this.runBytes[stream] += lengthBytes;
    this.requests[stream]++;
    const isSequential = this.runBytes[stream] >= SEQUENTIAL_BYTES && this.requests[stream] >= SEQUENTIAL_REQUESTS;
    return isSequential ? this.runBytes[stream] : 0;
  }

  private replace(): number {
    for (;;) {
      this.hand = (this.hand + 1) % STREAMS_PER_VOLUME;
      if (this.lives[this.hand] === 0) return this.hand;
      this.lives[this.hand]--;
    }
  }
}
