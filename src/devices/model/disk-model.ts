import { GIB, MIB } from '../../base/units.js';

/** A disk with one arm and no drive cache. Models are plain data, so that they can be sent to workers. */
export interface HddModel {
  readonly kind: 'hdd';
  readonly rotationMs: number;
  /** The shortest seek, before a read and before a write. */
  readonly readSettleMs: number;
  readonly writeSettleMs: number;
  /** Seek time grows with the square root of the distance, up to `fullStrokeMs` at `strokeBytes`. */
  readonly fullStrokeMs: number;
  readonly strokeBytes: number;
  readonly bytesPerMs: number;
  /**
   * 'arrival' serves requests as they came and charges half a turn for each seek. 'sptf' follows the platter's
   * angle and serves first, of the oldest `queueDepth`, the request with the shortest positioning time.
   */
  readonly scheduler: 'arrival' | 'sptf';
  readonly queueDepth: number;
}

/** A device where position does not matter: `channels` requests wait out their access times side by side. */
export interface SsdModel {
  readonly kind: 'ssd';
  readonly readAccessMs: number;
  readonly writeAccessMs: number;
  readonly flushMs: number;
  /** All channels share one link. */
  readonly readBytesPerMs: number;
  readonly writeBytesPerMs: number;
  readonly channels: number;
  /** A provider's cap: requests start no faster than this, however many channels are idle. */
  readonly maxIops?: number;
}

export type DiskModel = HddModel | SsdModel;

/** A 7,200 rpm drive. 4 GiB span its platter, so that a small test volume seeks like a full-size one. */
export const DEFAULT_HDD: HddModel = {
  kind: 'hdd',
  rotationMs: 8.34,
  readSettleMs: 1,
  writeSettleMs: 1,
  fullStrokeMs: 15,
  strokeBytes: 4 * GIB,
  bytesPerMs: 200e3,
  scheduler: 'arrival',
  queueDepth: 32,
};

/** A SATA SSD in round figures: 0.1 ms an access and 500 MB/s. */
export const DEFAULT_SSD: SsdModel = {
  kind: 'ssd',
  readAccessMs: 0.1,
  writeAccessMs: 0.1,
  flushMs: 0.2,
  readBytesPerMs: 500e3,
  writeBytesPerMs: 500e3,
  channels: 8,
};

/** A network volume: 1 ms a request and many at once, under the caps of a baseline Amazon EBS gp3 volume. */
export const CLOUD_VOLUME: SsdModel = {
  kind: 'ssd',
  readAccessMs: 1,
  writeAccessMs: 1,
  flushMs: 0,
  readBytesPerMs: (125 * MIB) / 1000,
  writeBytesPerMs: (125 * MIB) / 1000,
  channels: 64,
  maxIops: 3000,
};

/** The least time from the start of one request to the start of the next. */
export function spacingMs(model: DiskModel): number {
  return model.kind === 'ssd' && model.maxIops ? 1000 / model.maxIops : 0;
}

/** The mean of √distance between two points drawn evenly from a stroke of length 1. */
export const MEAN_ROOT_DISTANCE = 8 / 15;

/** The time to reach a request that starts `gapBytes` after the end of the last one (negative: before it). */
export function positioningMs(model: HddModel, gapBytes: number, isWrite: boolean): number {
  const settleMs = isWrite ? model.writeSettleMs : model.readSettleMs;
  const distance = Math.min(1, Math.abs(gapBytes) / model.strokeBytes);
  const seekMs = settleMs + (model.fullStrokeMs - settleMs) * Math.sqrt(distance);
  const passingMs = gapBytes / model.bytesPerMs;
  // The target comes round after `passingMs`, give or take whole turns; the head takes the first chance it has.
  const soughtMs =
    model.scheduler === 'sptf'
      ? passingMs + Math.ceil((seekMs - passingMs) / model.rotationMs) * model.rotationMs
      : seekMs + model.rotationMs / 2;
  return gapBytes >= 0 ? Math.min(passingMs, soughtMs) : soughtMs;
}

export function transferMs(model: DiskModel, lengthBytes: number, isWrite: boolean): number {
  if (model.kind === 'hdd') return lengthBytes / model.bytesPerMs;
  return lengthBytes / (isWrite ? model.writeBytesPerMs : model.readBytesPerMs);
}

/** The mean time before the first byte of a request to a random place on an idle device. */
export function meanAccessMs(model: DiskModel, isWrite: boolean): number {
  if (model.kind === 'ssd') return isWrite ? model.writeAccessMs : model.readAccessMs;
  const settleMs = isWrite ? model.writeSettleMs : model.readSettleMs;
  return settleMs + (model.fullStrokeMs - settleMs) * MEAN_ROOT_DISTANCE + model.rotationMs / 2;
}
