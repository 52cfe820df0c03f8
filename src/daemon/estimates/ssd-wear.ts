import { join } from 'node:path';
import { z } from 'zod';
import { StateFile } from '../../base/files/state-file.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { readAttribute, statOrNothing, sysfsFolder } from '../../devices/local/sysfs.js';
import type { WearReport } from '../status/benefit-report.js';

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
/** A rate from less than this would be that of the first fill. */
const LEAST_RATE_MS = HOUR_MS;

const wearSchema = z.object({
  drive: z.string(),
  written_bytes: z.number().nonnegative(),
  /** The total at about each hour of the last day, oldest first. */
  hours: z.array(z.object({ unix_ms: z.number(), written_bytes: z.number() })),
});

export interface Drive {
  /** Its serial number if the kernel knows one, so that a new SSD at the same path starts from zero. */
  readonly name: string;
  readonly sizeBytes: number;
}

/** The whole drive that a cache's device or file is on. Where there is none to be found, the cache stands for it. */
export function driveOf(cachePath: string, cacheBytes: number): Drive {
  const stats = statOrNothing(cachePath);
  if (!stats) return { name: cachePath, sizeBytes: cacheBytes };
  const own = sysfsFolder(stats.isBlockDevice() ? stats.rdev : stats.dev);
  const folder = readAttribute(`${own}/partition`) ? `${own}/..` : own;
  const serials = ['wwid', 'device/wwid', 'device/serial', 'serial'].map((name) => readAttribute(`${folder}/${name}`));
  const sizeBytes = Number(readAttribute(`${folder}/size`) ?? 0) * SECTOR_BYTES;
  return { name: serials.find(Boolean) ?? cachePath, sizeBytes: Math.max(sizeBytes, cacheBytes) };
}

/** What has been written to one SSD, across restarts and resizes. A crash loses what was written since the last save. */
export class SsdWear {
  private readonly file: StateFile<z.infer<typeof wearSchema>>;
  private earlierBytes = 0;
  private hours: z.infer<typeof wearSchema>['hours'] = [];
  private savedBytes = 0;

  /** `writtenBytes` counts from the opening of the cache. */
  constructor(
    stateDir: string,
    private readonly drive: Drive,
    private readonly writtenBytes: () => number,
    private readonly unixMs: () => number = Date.now,
  ) {
    const redo = "let the count of the SSD's writes start again";
    this.file = new StateFile(join(stateDir, 'ssd-wear.json'), { version: 1, schema: wearSchema, redo });
  }

  /** Throws if the file is damaged, or from a newer release. */
  load(): void {
    const stored = this.file.read();
    if (stored?.drive === this.drive.name) {
      this.earlierBytes = this.savedBytes = stored.written_bytes;
      this.hours = stored.hours;
    }
    this.noteHour();
  }

  async save(): Promise<void> {
    const written_bytes = this.totalBytes;
    if (!this.noteHour() && written_bytes === this.savedBytes) return;
    await this.file.write({ drive: this.drive.name, written_bytes, hours: this.hours });
    this.savedBytes = written_bytes;
  }

  report(): WearReport {
    const [oldest] = this.hours;
    const spanMs = oldest ? this.unixMs() - oldest.unix_ms : 0;
    const bytesPerDay = spanMs < LEAST_RATE_MS ? null : ((this.totalBytes - oldest.written_bytes) * DAY_MS) / spanMs;
    return {
      lifetime_written_bytes: this.totalBytes,
      drive_bytes: this.drive.sizeBytes,
      bytes_per_day: bytesPerDay === null ? null : Math.round(bytesPerDay),
      drive_writes_per_day: bytesPerDay === null ? null : bytesPerDay / this.drive.sizeBytes,
    };
  }

  private get totalBytes(): number {
    return this.earlierBytes + this.writtenBytes();
  }

  /** Returns whether a new hour has begun. */
  private noteHour(): boolean {
    const nowMs = this.unixMs();
    // The clock may have been set back.
    const past = this.hours.filter(({ unix_ms }) => unix_ms <= nowMs);
    const isDue = nowMs - (past.at(-1)?.unix_ms ?? Number.NEGATIVE_INFINITY) >= HOUR_MS;
    const dayStart = past.findLastIndex(({ unix_ms }) => unix_ms <= nowMs - DAY_MS);
    this.hours = past.slice(Math.max(0, dayStart));
    if (isDue) this.hours.push({ unix_ms: nowMs, written_bytes: this.totalBytes });
    return isDue;
  }
}
