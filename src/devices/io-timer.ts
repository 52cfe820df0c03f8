import type { Clock } from '../base/async/clock.js';
import { type BlockDevice, writeAndFlush } from '../base/io/block-device.js';
import type { IoRequest } from '../base/io/io-request.js';
import { type IoType, SpeedEstimator } from './speed-estimator.js';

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

/** A request in flight. These are reused, so timing a request allocates nothing. */
class TimedRequest {
  type: IoType = 'other';
  lengthBytes = 0;
  /** Infinite while the record is free. */
  startMs = Number.POSITIVE_INFINITY;
  depth = 0;
  speedClass = 0;
}

/** Counts and times one device's I/O. A disk that hangs gives no error, so only the age of its requests shows that. */
export class IoTimer {
  readonly speed: SpeedEstimator;
  private readonly counters: DeviceCounters = {
    reads: 0,
    readBytes: 0,
    writes: 0,
    writtenBytes: 0,
    flushes: 0,
    errors: 0,
    busyMs: 0,
  };
  /** Indexed by ticket. */
  private readonly requests: TimedRequest[] = [];
  private readonly freeTickets: number[] = [];
  private inFlight = 0;
  private accountedToMs = 0;

  /** A request that takes no longer than `quickMs` never counts as slow. */
  constructor(
    private readonly clock: Clock,
    quickMs: number,
  ) {
    this.speed = new SpeedEstimator(quickMs);
  }

  /** The age of the oldest unanswered request. */
  get longestWaitMs(): number {
    const nowMs = this.clock.nowMs();
    return nowMs - this.requests.reduce((oldestMs, { startMs }) => Math.min(oldestMs, startMs), nowMs);
  }

  snapshot(): DeviceCounters {
    const ongoingMs = this.inFlight > 0 ? this.clock.nowMs() - this.accountedToMs : 0;
    return { ...this.counters, busyMs: this.counters.busyMs + ongoingMs };
  }

  /** Returns the ticket to give to `end`. */
  begin(type: IoType, offsetBytes = 0, lengthBytes = 0): number {
    const ticket = this.freeTickets.pop() ?? this.requests.push(new TimedRequest()) - 1;
    const request = this.requests[ticket];
    request.type = type;
    request.lengthBytes = lengthBytes;
    request.startMs = this.clock.nowMs();
    request.depth = ++this.inFlight;
    request.speedClass = this.speed.classify(type, offsetBytes, lengthBytes);
    if (this.inFlight === 1) this.accountedToMs = request.startMs;
    return ticket;
  }

  /** Returns the request's service time: how long the device has been busy since the previous request ended. */
  end(ticket: number, hasFailed: boolean): number {
    const request = this.requests[ticket];
    const nowMs = this.clock.nowMs();
    const serviceMs = nowMs - this.accountedToMs;
    this.accountedToMs = nowMs;
    this.counters.busyMs += serviceMs;
    if (hasFailed) {
      this.counters.errors++;
    } else {
      this.count(request);
      this.speed.record(request.speedClass, Math.max(request.depth, this.inFlight), serviceMs);
    }
    this.inFlight--;
    request.startMs = Number.POSITIVE_INFINITY;
    this.freeTickets.push(ticket);
    return serviceMs;
  }

  /** Returns the very promise that it is given, so that nothing changes order. */
  track<T>(answer: Promise<T>, type: IoType = 'other', offsetBytes = 0, lengthBytes = 0): Promise<T> {
    const ticket = this.begin(type, offsetBytes, lengthBytes);
    answer.then(
      () => this.end(ticket, false),
      () => this.end(ticket, true),
    );
    return answer;
  }

  /** The device, with all its requests timed. */
  wrap(device: BlockDevice): BlockDevice {
    const ended = (request: IoRequest, error: unknown, ticket: number): void => {
      this.end(ticket, error !== undefined);
      request.complete(error);
    };
    return {
      sizeBytes: device.sizeBytes,
      submit: (request) => {
        const lengthBytes = request.operation === 'flush' ? 0 : request.buffer.length;
        request.submit(device, ended, this.begin(request.operation, request.offsetBytes, lengthBytes));
      },
      read: (offsetBytes, into) => this.track(device.read(offsetBytes, into), 'read', offsetBytes, into.length),
      write: (offsetBytes, data) => this.track(device.write(offsetBytes, data), 'write', offsetBytes, data.length),
      writeAndFlush: (offsetBytes, data) =>
        this.track(writeAndFlush(device, offsetBytes, data), 'flush', offsetBytes, data.length),
      writeZeroes: (offsetBytes, lengthBytes) =>
        this.track(device.writeZeroes(offsetBytes, lengthBytes), 'zero', offsetBytes, lengthBytes),
      trim: (offsetBytes, lengthBytes) => this.track(device.trim(offsetBytes, lengthBytes), 'zero'),
      flush: () => this.track(device.flush(), 'flush'),
      close: () => this.track(device.close()),
    };
  }

  private count({ type, lengthBytes }: TimedRequest): void {
    const { counters } = this;
    if (type === 'read') {
      counters.reads++;
      counters.readBytes += lengthBytes;
      return;
    }
    if (type === 'flush') counters.flushes++;
    // A flush may carry a write.
    if (type === 'write' || type === 'zero' || lengthBytes > 0) counters.writes++;
    counters.writtenBytes += lengthBytes;
  }
}
