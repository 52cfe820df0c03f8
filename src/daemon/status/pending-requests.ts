import type { BlockDevice } from '../../base/block-device.js';
import type { Clock } from '../../base/clock.js';

/**
 * Knows since when each volume has owed an answer: a disk that hangs gives no error to go by. It lies beneath the
 * engine, so hits never pass it, and it sees the reads that identify a volume too.
 */
export class PendingRequests {
  /** Oldest first. */
  private readonly pending = new Set<{ readonly volume: string; readonly sinceMs: number }>();

  constructor(private readonly clock: Clock) {}

  /** Returns the very promise that it is given, so that nothing changes order. */
  track<T>(volume: string, answer: Promise<T>): Promise<T> {
    const request = { volume, sinceMs: this.clock.nowMs() };
    const forget = (): boolean => this.pending.delete(request);
    this.pending.add(request);
    answer.then(forget, forget);
    return answer;
  }

  watch(volume: string, device: BlockDevice): BlockDevice {
    return {
      sizeBytes: device.sizeBytes,
      read: (offsetBytes, into) => this.track(volume, device.read(offsetBytes, into)),
      write: (offsetBytes, data) => this.track(volume, device.write(offsetBytes, data)),
      writeZeroes: (offsetBytes, lengthBytes) => this.track(volume, device.writeZeroes(offsetBytes, lengthBytes)),
      trim: (offsetBytes, lengthBytes) => this.track(volume, device.trim(offsetBytes, lengthBytes)),
      flush: () => this.track(volume, device.flush()),
      close: () => this.track(volume, device.close()),
    };
  }

  /** By volume: how long its oldest request has gone unanswered. */
  longestWaitsMs(): Map<string, number> {
    const nowMs = this.clock.nowMs();
    const waitsMs = new Map<string, number>();
    for (const { volume, sinceMs } of this.pending) if (!waitsMs.has(volume)) waitsMs.set(volume, nowMs - sinceMs);
    return waitsMs;
  }
}
