import { z } from 'zod';
import { KIB, MIB } from '../../base/units.js';
import { hasPossibleDiskCount, RAID_LEVELS } from '../raid-geometry.js';
import { DEFAULT_HDD, type DiskModel, MEAN_ROOT_DISTANCE, meanAccessMs, spacingMs, transferMs } from './disk-model.js';

export const PROFILE_VERSION = 1;

/** The request size at which devices are compared: a PostgreSQL page. */
export const PAGE_BYTES = 8 * KIB;

const milliseconds = z.number().positive();

export const profileSchema = z.strictObject({
  version: z.literal(PROFILE_VERSION),
  name: z.string().min(1),
  /** Where the figures come from. */
  source: z.string().optional(),
  /** The mean time of a request, one at a time. Writes that were not measured are taken to cost as reads do. */
  costs: z
    .array(
      z.strictObject({
        request_bytes: z.int().positive(),
        random_read_ms: milliseconds,
        sequential_read_ms: milliseconds,
        random_write_ms: milliseconds.optional(),
        sequential_write_ms: milliseconds.optional(),
      }),
    )
    .min(1)
    .refine((rows) => rows.every((row, index) => index === 0 || row.request_bytes > rows[index - 1].request_bytes), {
      error: 'request_bytes must grow from one row to the next',
    }),
  /** With this many streams of 8 KiB reads at once: elapsed time divided by the requests of all of them. */
  contention: z
    .array(z.strictObject({ streams: z.int().min(2), random_read_ms: milliseconds, sequential_read_ms: milliseconds }))
    .default([]),
  /** How many requests it serves at once. */
  parallel_requests: z.int().positive().optional(),
  /** The array whose costs these are. */
  raid: z
    .strictObject({
      level: z.literal(RAID_LEVELS),
      disks: z.int(),
      chunk_bytes: z
        .int()
        .positive()
        .multipleOf(4 * KIB),
    })
    .refine(hasPossibleDiskCount, { error: 'no array of this level has this many disks' })
    .optional(),
  flush_ms: z.number().nonnegative().optional(),
  /** In any currency, as long as the profiles that are compared agree. */
  price_per_gib_month: z.number().nonnegative().optional(),
});

/** What a device's I/O costs, as it is stored in a JSON file. */
export type DeviceProfile = z.infer<typeof profileSchema>;

export type AccessPattern = 'random_read' | 'sequential_read' | 'random_write' | 'sequential_write';

function rowMs(row: DeviceProfile['costs'][number], pattern: AccessPattern): number {
  return row[`${pattern}_ms`] ?? (pattern === 'random_write' ? row.random_read_ms : row.sequential_read_ms);
}

/** What each further byte of a large request adds. */
function msPerByte(profile: DeviceProfile, isWrite: boolean): number {
  const largest = profile.costs[profile.costs.length - 1];
  return rowMs(largest, isWrite ? 'sequential_write' : 'sequential_read') / largest.request_bytes;
}

/** The time of one request on the idle device, interpolated between the profile's sizes. */
export function requestMs(profile: DeviceProfile, pattern: AccessPattern, requestBytes: number): number {
  const above = profile.costs.findIndex((row) => row.request_bytes >= requestBytes);
  if (above === 0) return rowMs(profile.costs[0], pattern);
  const lower = profile.costs[(above < 0 ? profile.costs.length : above) - 1];
  const slope =
    above < 0
      ? msPerByte(profile, pattern.endsWith('write'))
      : (rowMs(profile.costs[above], pattern) - rowMs(lower, pattern)) /
        (profile.costs[above].request_bytes - lower.request_bytes);
  return rowMs(lower, pattern) + slope * (requestBytes - lower.request_bytes);
}

/** The policies' `IoCosts` for a volume behind a cache device. */
export function ioCostsOf(
  cache: DeviceProfile,
  backing: DeviceProfile,
): Record<'ssdReadMs' | 'ssdWriteMs' | 'backingReadMs' | 'backingWriteMs' | 'backingMsPerByte', number> {
  return {
    ssdReadMs: requestMs(cache, 'random_read', PAGE_BYTES),
    ssdWriteMs: requestMs(cache, 'random_write', PAGE_BYTES),
    backingReadMs: requestMs(backing, 'random_read', PAGE_BYTES),
    backingWriteMs: requestMs(backing, 'random_write', PAGE_BYTES),
    backingMsPerByte: msPerByte(backing, false),
  };
}

function accessMs(profile: DeviceProfile, isWrite: boolean): number {
  const pageMs = requestMs(profile, isWrite ? 'random_write' : 'random_read', PAGE_BYTES);
  return Math.max(0, pageMs - PAGE_BYTES * msPerByte(profile, isWrite));
}

/** A model with the profile's random and streaming costs. Slow random reads beside fast sequential ones mean an arm. */
export function diskModelOf(profile: DeviceProfile): DiskModel {
  const randomMs = requestMs(profile, 'random_read', PAGE_BYTES);
  const [readAccessMs, writeAccessMs] = [accessMs(profile, false), accessMs(profile, true)];
  if (randomMs > 2 && randomMs > 3 * requestMs(profile, 'sequential_read', PAGE_BYTES)) {
    const scale = readAccessMs / meanAccessMs(DEFAULT_HDD, false);
    const readSettleMs = DEFAULT_HDD.readSettleMs * scale;
    const fullStrokeMs = DEFAULT_HDD.fullStrokeMs * scale;
    const writeSettleMs = readSettleMs + (writeAccessMs - readAccessMs) / (1 - MEAN_ROOT_DISTANCE);
    return {
      ...DEFAULT_HDD,
      rotationMs: DEFAULT_HDD.rotationMs * scale,
      readSettleMs,
      writeSettleMs: Math.min(Math.max(writeSettleMs, 0), fullStrokeMs),
      fullStrokeMs,
      bytesPerMs: 1 / msPerByte(profile, false),
    };
  }
  return {
    kind: 'ssd',
    readAccessMs,
    writeAccessMs,
    flushMs: profile.flush_ms ?? 0,
    readBytesPerMs: 1 / msPerByte(profile, false),
    writeBytesPerMs: 1 / msPerByte(profile, true),
    channels:
      profile.parallel_requests ??
      Math.max(1, ...profile.contention.map((row) => Math.round(randomMs / row.random_read_ms))),
  };
}

/** The profile that calibrating the modelled device would find. */
export function profileOfModel(model: DiskModel, name: string, source: string): DeviceProfile {
  const randomMs = (bytes: number, isWrite: boolean): number =>
    meanAccessMs(model, isWrite) + transferMs(model, bytes, isWrite);
  const sequentialMs = (bytes: number, isWrite: boolean): number =>
    model.kind === 'hdd' ? transferMs(model, bytes, isWrite) : randomMs(bytes, isWrite);
  return {
    version: PROFILE_VERSION,
    name,
    source,
    costs: [4 * KIB, PAGE_BYTES, 64 * KIB, MIB, 16 * MIB].map((bytes) => ({
      request_bytes: bytes,
      random_read_ms: randomMs(bytes, false),
      sequential_read_ms: sequentialMs(bytes, false),
      random_write_ms: randomMs(bytes, true),
      sequential_write_ms: sequentialMs(bytes, true),
    })),
    // Streams that take turns on one arm seek as random ones do.
    contention: [2, 8, 32].map((streams) => {
      const lanes = model.kind === 'ssd' ? Math.min(streams, model.channels) : 1;
      const eachMs = Math.max(
        randomMs(PAGE_BYTES, false) / lanes,
        transferMs(model, PAGE_BYTES, false),
        spacingMs(model),
      );
      return { streams, random_read_ms: eachMs, sequential_read_ms: eachMs };
    }),
    ...(model.kind === 'ssd' && { flush_ms: model.flushMs }),
  };
}
