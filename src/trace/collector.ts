import { formatSize, GIB, TIB } from '../base/units.js';
import type { Operation } from '../cache/volume/request.js';
import { type Hint, NO_HINT } from '../policies/hint.js';
import { BadRecord } from './fields.js';
import type { TraceCatalogue, TraceRequest } from './request.js';

export const LARGEST_VOLUME_BYTES = 4096 * TIB;
const LARGEST_TRANSFER_BYTES = 4 * GIB;
const MOST_VOLUMES = 65_536;

/** Receives what a format's parser finds, checks it, and hands it on in batches. */
export class RequestCollector {
  readonly catalogue: TraceCatalogue = { volumes: [], objects: new Map(), warnings: [] };
  requests = 0;
  private batch: TraceRequest[] = [];
  private readonly volumesByName = new Map<string, number>();
  private lastName: string | undefined;
  private lastVolume = 0;
  private originMs = 0;
  private latestMs = 0;

  /** The index of the volume with this name, which is added if it is new. */
  volume(name: string, sizeBytes = 0): number {
    if (name === this.lastName) return this.lastVolume;
    let volume = this.volumesByName.get(name);
    if (volume === undefined) {
      const { volumes } = this.catalogue;
      if (volumes.length === MOST_VOLUMES) throw new BadRecord(`a trace may name at most ${MOST_VOLUMES} devices`);
      // A slice would keep its whole chunk of the file in memory.
      const ownName = Buffer.from(name).toString();
      volume = volumes.push({ name: ownName, sizeBytes: Math.min(sizeBytes, LARGEST_VOLUME_BYTES) }) - 1;
      this.volumesByName.set(ownName, volume);
    }
    this.lastName = name;
    this.lastVolume = volume;
    return volume;
  }

  add(
    volume: number,
    operation: Operation,
    offsetBytes: number,
    lengthBytes: number,
    timeMs: number,
    tookMs?: number,
    hint: Hint = NO_HINT,
  ): void {
    if (lengthBytes === 0 && operation !== 'flush') return;
    const endBytes = offsetBytes + lengthBytes;
    if (endBytes > LARGEST_VOLUME_BYTES) throw new BadRecord(`it reaches past ${formatSize(LARGEST_VOLUME_BYTES)}`);
    if (lengthBytes > LARGEST_TRANSFER_BYTES && operation !== 'trim') {
      throw new BadRecord(`it moves more than ${formatSize(LARGEST_TRANSFER_BYTES)} at once`);
    }
    const known = this.catalogue.volumes[volume];
    if (endBytes > known.sizeBytes) known.sizeBytes = endBytes;
    if (this.requests++ === 0) this.originMs = timeMs;
    const issuedMs = Math.max(this.latestMs, timeMs - this.originMs);
    const completedMs = tookMs === undefined ? undefined : issuedMs + tookMs;
    this.latestMs = issuedMs;
    this.batch.push({ volume, operation, offsetBytes, lengthBytes, issuedMs, completedMs, hint });
  }

  flush(volume: number, timeMs: number): void {
    this.add(volume, 'flush', 0, 0, timeMs);
  }

  takeBatch(): TraceRequest[] {
    const batch = this.batch;
    this.batch = [];
    return batch;
  }
}
