import { KIB } from '../../base/units.js';
import { DEFAULT_HDD, type DiskModel, type HddModel, positioningMs } from '../../devices/model/disk-model.js';
import { type DeviceProfile, diskModelOf, PAGE_BYTES, profileOfModel, requestMs } from '../../devices/model/profile.js';
import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace } from '../../trace/spool.js';
import type { DiskReport } from '../report/report.js';

/** With fewer requests of a kind, their mean says little. */
const LEAST_REQUESTS = 20;
/** From this size on, a request's time tells the transfer rate. */
const LARGE_BYTES = 256 * KIB;
const FASTEST_BYTES_PER_MS = 8000e3;
const FASTEST_ACCESS_MS = 0.005;
/** On a disk with an arm, a read that lies just ahead of the last request takes less than this share of the usual time. */
const JUST_AHEAD_SHARE = 2 / 3;
const FIT_ROUNDS = 5;
/** A disk that is busy for less of the time than this holds its database up too little for a cache to be felt. */
const IDLE_SHARE = 0.05;
/** A hit takes the daemon's time as well as the SSD's, so a disk that is within this factor of the SSD gains nothing. */
const AS_FAST_AS_SSD = 2;

/** What a trace of a bare disk shows of that disk. */
interface MeasuredDisk {
  /** The time in which it had at least one request to serve. */
  readonly busyMs: number;
  /** The mean time from a read's start to its end, with any queueing. Undefined without reads. */
  readonly readLatencyMs: number | undefined;
  /** The longest of the mean times of a read, a write and a flush. */
  readonly slowestLatencyMs: number;
  /** Undefined if too few requests were timed. */
  readonly profile: DeviceProfile | undefined;
}

class Totals {
  requests = 0;
  bytes = 0;
  ms = 0;
  /** What the default hard disk would spend on seeks for these requests. */
  modelSeekMs = 0;

  add(bytes: number, ms: number, modelSeekMs = 0): void {
    this.requests++;
    this.bytes += bytes;
    this.ms += ms;
    this.modelSeekMs += modelSeekMs;
  }

  get isEnough(): boolean {
    return this.requests >= LEAST_REQUESTS;
  }

  get meanMs(): number {
    return this.ms / this.requests;
  }
}

/**
 * Sums a disk's requests in two ways. Service time is the busy time since the previous request ended, which leaves out
 * queueing on a disk that serves one request at a time. Latency is a request's whole time.
 */
class Observations {
  busyMs = 0;
  readonly service = { read: new Totals(), write: new Totals(), large: new Totals(), justAhead: new Totals() };
  readonly latency = { read: new Totals(), write: new Totals(), flush: new Totals() };
  /** In the order of their ends. */
  private readonly inFlight: TraceRequest[] = [];
  private accountedToMs = 0;
  private headBytes = 0;

  add(request: TraceRequest): void {
    const { operation, lengthBytes, issuedMs, completedMs = issuedMs } = request;
    // A request whose end was not seen is recorded as taking no time.
    if (completedMs === issuedMs) return;
    this.endThrough(issuedMs);
    const { inFlight } = this;
    if (inFlight.length === 0) this.accountedToMs = issuedMs;
    if (operation !== 'trim' && operation !== 'zero') this.latency[operation].add(lengthBytes, completedMs - issuedMs);
    inFlight.splice(inFlight.findLastIndex((other) => (other.completedMs as number) <= completedMs) + 1, 0, request);
  }

  endThrough(nowMs: number): void {
    const { inFlight, service } = this;
    while (inFlight.length > 0 && (inFlight[0].completedMs as number) <= nowMs) {
      const { operation, offsetBytes, lengthBytes, completedMs = 0 } = inFlight.shift() as TraceRequest;
      const serviceMs = completedMs - this.accountedToMs;
      this.accountedToMs = completedMs;
      this.busyMs += serviceMs;
      // A drive with a write cache does the work of its writes during the flush.
      if (operation === 'flush') service.write.ms += serviceMs;
      if (operation !== 'read' && operation !== 'write') continue;
      const gapBytes = offsetBytes - this.headBytes;
      this.headBytes = offsetBytes + lengthBytes;
      const seekMs = positioningMs(DEFAULT_HDD, gapBytes, operation === 'write');
      service[lengthBytes >= LARGE_BYTES ? 'large' : operation].add(lengthBytes, serviceMs, seekMs);
      if (operation === 'read' && gapBytes >= 0 && gapBytes + lengthBytes < LARGE_BYTES)
        service.justAhead.add(lengthBytes, serviceMs);
    }
  }
}

/** The default hard disk, with its seeks and its transfer rate scaled so that it takes as long as this one did. */
function fitHardDisk({ service: { read, write, large } }: Observations): HddModel {
  let { bytesPerMs } = DEFAULT_HDD;
  const scaleOf = (...totals: Totals[]): number => {
    const sum = (figure: (each: Totals) => number): number => totals.reduce((all, each) => all + figure(each), 0);
    const seekMs = sum((each) => each.ms - each.bytes / bytesPerMs);
    const modelMs = sum((each) => each.modelSeekMs);
    return modelMs > 0 && seekMs > 0 ? seekMs / modelMs : 1;
  };
  for (let round = 0; round < FIT_ROUNDS && large.isEnough; round++) {
    const transferMs = large.ms - scaleOf(read, write) * large.modelSeekMs;
    // Where seeks explain nearly all of the time, the rest is noise.
    if (transferMs > large.ms / 4) bytesPerMs = large.bytes / transferMs;
  }
  const scale = scaleOf(read, write);
  const { rotationMs, readSettleMs, writeSettleMs, fullStrokeMs } = DEFAULT_HDD;
  return {
    ...DEFAULT_HDD,
    rotationMs: rotationMs * scale,
    readSettleMs: readSettleMs * scale,
    writeSettleMs: writeSettleMs * scale,
    fullStrokeMs: fullStrokeMs * scale,
    bytesPerMs,
  };
}

/**
 * A device where position does not matter: an SSD, a cloud volume or an array behind a cache of its own. Its requests
 * cost their service time, one after another, so that they add up to the time for which it was busy.
 */
function fitFlatDisk({ service: { read, write, large } }: Observations): DiskModel {
  const bytesPerMs = large.isEnough ? large.bytes / large.ms : FASTEST_BYTES_PER_MS;
  const accessMs = (...candidates: Totals[]): number => {
    const totals = candidates.find(({ isEnough }) => isEnough) ?? large;
    return Math.max(FASTEST_ACCESS_MS, (totals.ms - totals.bytes / bytesPerMs) / Math.max(1, totals.requests));
  };
  const rates = { readBytesPerMs: bytesPerMs, writeBytesPerMs: bytesPerMs };
  return {
    kind: 'ssd',
    readAccessMs: accessMs(read, write),
    writeAccessMs: accessMs(write, read),
    flushMs: 0,
    channels: 1,
    ...rates,
  };
}

function profileOf(observed: Observations): DeviceProfile | undefined {
  const { service, latency } = observed;
  if (!latency.read.isEnough && !latency.write.isEnough) return undefined;
  const describe = (model: DiskModel): DeviceProfile =>
    profileOfModel(model, 'measured disk', 'Fitted to the times of the requests in a trace');
  const hardDisk = describe(fitHardDisk(observed));
  const seeksCost = !service.justAhead.isEnough || service.justAhead.meanMs < JUST_AHEAD_SHARE * service.read.meanMs;
  return seeksCost && diskModelOf(hardDisk).kind === 'hdd' ? hardDisk : describe(fitFlatDisk(observed));
}

/** Undefined unless the trace was recorded on a bare disk: the times in any other are those of a cache, or unknown. */
export function measureDisk(trace: SpooledTrace): MeasuredDisk | undefined {
  if (!trace.isOfBareDisk) return undefined;
  const observed = new Observations();
  for (const batch of batchesOf(trace)) for (const request of batch) observed.add(request);
  observed.endThrough(Number.POSITIVE_INFINITY);
  if (observed.busyMs === 0) return undefined;
  const { read, write, flush } = observed.latency;
  return {
    busyMs: observed.busyMs,
    readLatencyMs: read.requests > 0 ? read.meanMs : undefined,
    slowestLatencyMs: Math.max(...[read, write, flush].map((totals) => (totals.requests > 0 ? totals.meanMs : 0))),
    profile: profileOf(observed),
  };
}

export function diskReport(disk: MeasuredDisk, trace: SpooledTrace, ssd: DeviceProfile): DiskReport {
  const busyShare = Math.min(1, disk.busyMs / Math.max(trace.recordedMs ?? 0, trace.durationMs));
  const isFast = disk.slowestLatencyMs < AS_FAST_AS_SSD * requestMs(ssd, 'random_read', PAGE_BYTES);
  return {
    busy_seconds: disk.busyMs / 1000,
    busy_share: busyShare,
    read_latency_ms: disk.readLatencyMs ?? null,
    no_gain: busyShare < IDLE_SHARE ? 'idle' : isFast ? 'fast' : null,
    profile: disk.profile ?? null,
  };
}
