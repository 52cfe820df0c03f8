import { SECTOR_BYTES } from '../../src/base/units.js';
import { type HddModel, positioningMs } from '../../src/devices/model/disk-model.js';

/** Requests that the drive chooses among. */
const QUEUE_DEPTH = 8;

export interface Drive {
  readonly trackSectors: number;
  /** How far each track is turned against the last: the sectors that pass during a switch of heads. */
  readonly skewSectors: number;
  readonly rotationMs: number;
  readonly settleMs: number;
  readonly fullStrokeMs: number;
  readonly strokeBytes: number;
}

/** The outer zone of the Maxtor Atlas 10K III. Its seeks are fitted to the head switch and to the papers' means. */
export const ATLAS_10K3: Drive = {
  trackSectors: 686,
  skewSectors: 139,
  rotationMs: 6,
  settleMs: 1.15,
  fullStrokeMs: 9,
  strokeBytes: 36e9,
};

export interface Run {
  readonly sector: number;
  sectors: number;
}

/** Sorted, with neighbours joined. */
export function runsOf(sectors: readonly number[]): Run[] {
  const runs: Run[] = [];
  for (const sector of Float64Array.from(sectors).sort()) {
    const last = runs.at(-1);
    if (last && last.sector + last.sectors === sector) last.sectors++;
    else runs.push({ sector, sectors: 1 });
  }
  return runs;
}

/** The disk model that follows the platter's angle, addressed by the sectors of skewed tracks. */
export class Platter {
  readonly model: HddModel;
  private head = { track: 0, place: 0 };

  constructor(readonly drive: Drive) {
    const { trackSectors, rotationMs, settleMs, fullStrokeMs, strokeBytes } = drive;
    this.model = {
      kind: 'hdd',
      rotationMs,
      readSettleMs: settleMs,
      writeSettleMs: settleMs,
      fullStrokeMs,
      strokeBytes,
      bytesPerMs: (trackSectors * SECTOR_BYTES) / rotationMs,
      scheduler: 'sptf',
      queueDepth: QUEUE_DEPTH,
    };
  }

  /** The sector `tracks` away that comes by `delaySectors` after `sector` has passed. */
  sectorAfter(sector: number, tracks: number, delaySectors: number): number {
    const { trackSectors, skewSectors } = this.drive;
    const place = (sector + 1 + delaySectors - tracks * skewSectors) % trackSectors;
    return (Math.floor(sector / trackSectors) + tracks) * trackSectors + ((place + trackSectors) % trackSectors);
  }

  /** The sectors that pass during a seek. */
  seekSectors(tracks: number): number {
    const { trackSectors, skewSectors, rotationMs } = this.drive;
    const gapBytes = -Math.abs(tracks) * (trackSectors + skewSectors) * SECTOR_BYTES;
    const seekMs = positioningMs({ ...this.model, scheduler: 'arrival' }, gapBytes, false) - rotationMs / 2;
    return Math.ceil((seekMs / rotationMs) * trackSectors) + 1;
  }

  /** Serves one request. A whole track is read from wherever the head lands, as drives do. */
  readMs({ sector, sectors }: Run): number {
    const { trackSectors, rotationMs } = this.drive;
    let totalMs = 0;
    for (let next = sector, end = sector + sectors; next < end; ) {
      const count = Math.min(end - next, trackSectors - (next % trackSectors));
      let start = next;
      if (count === trackSectors) {
        for (let other = next; other < next + count; other++)
          if (this.reachMs(other) < this.reachMs(start)) start = other;
      }
      totalMs += this.reachMs(start) + (count / trackSectors) * rotationMs;
      this.head = { track: Math.floor(next / trackSectors), place: (start % trackSectors) + count };
      if (this.head.place > trackSectors) this.head.place -= trackSectors;
      next += count;
    }
    return totalMs;
  }

  /** Serves requests that are issued together, the nearest first. */
  batchMs(runs: readonly Run[]): number {
    const queue: Run[] = [];
    let totalMs = 0;
    for (let issued = 0; issued < runs.length || queue.length > 0; ) {
      while (issued < runs.length && queue.length < QUEUE_DEPTH) queue.push(runs[issued++]);
      const reachesMs = queue.map(({ sector }) => this.reachMs(sector));
      totalMs += this.readMs(queue.splice(reachesMs.indexOf(Math.min(...reachesMs)), 1)[0]);
    }
    return totalMs;
  }

  private reachMs(sector: number): number {
    const { trackSectors, skewSectors, rotationMs } = this.drive;
    const tracks = Math.floor(sector / trackSectors) - this.head.track;
    const places = (sector % trackSectors) - this.head.place;
    if (tracks === 0) return (((places + trackSectors) % trackSectors) / trackSectors) * rotationMs;
    return positioningMs(this.model, (tracks * (trackSectors + skewSectors) + places) * SECTOR_BYTES, false);
  }
}
