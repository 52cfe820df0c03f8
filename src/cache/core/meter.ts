import type { Clock } from '../../base/async/clock.js';

export interface DeviceCounters {
  reads: number;
  readBytes: number;
  writes: number;
  writtenBytes: number;
  flushes: number;
  errors: number;
  /** Time with at least one request in flight. */
  busyMs: number;
}

export type Transfer = 'read' | 'write' | 'flush';

/** Counts a device's I/O, and separates the time it spends serving a request from the time the request queues. */
export class Meter {
  private readonly counters: DeviceCounters = {
    reads: 0,
    readBytes: 0,
    writes: 0,
    writtenBytes: 0,
    flushes: 0,
    errors: 0,
    busyMs: 0,
  };
  private inFlight = 0;
  private accountedToMs = 0;

  constructor(private readonly clock: Clock) {}

  begin(): void {
    if (this.inFlight++ === 0) this.accountedToMs = this.clock.nowMs();
  }

  /** Returns the busy time since the previous request ended. */
  end(transfer: Transfer, lengthBytes: number, failed: boolean): number {
    const { counters } = this;
    const nowMs = this.clock.nowMs();
    const serviceMs = nowMs - this.accountedToMs;
    this.accountedToMs = nowMs;
    this.inFlight--;
    counters.busyMs += serviceMs;
    if (failed) counters.errors++;
    else if (transfer === 'flush') counters.flushes++;
    else if (transfer === 'read') {
      counters.reads++;
      counters.readBytes += lengthBytes;
    } else {
      counters.writes++;
      counters.writtenBytes += lengthBytes;
    }
    return serviceMs;
  }

  snapshot(): DeviceCounters {
    const ongoingMs = this.inFlight > 0 ? this.clock.nowMs() - this.accountedToMs : 0;
    return { ...this.counters, busyMs: this.counters.busyMs + ongoingMs };
  }
}
