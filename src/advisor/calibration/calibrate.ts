import type { Clock } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { KIB, MIB } from '../../base/units.js';
import { type DeviceProfile, PAGE_BYTES } from '../../devices/model/profile.js';
import { type Load, LoadGenerator } from './load-generator.js';

// A coarse version of Ozmen's grid, which takes days in full.
const REQUEST_SIZES = [4 * KIB, PAGE_BYTES, 64 * KIB, 256 * KIB, MIB];
const STREAM_COUNTS = [2, 8, 32];
/** Streams pick an array's disks by chance, so it takes many for each disk to leave none idle. */
const MOST_STREAMS = 256;
const STREAMS_TO_SATURATE = 12;
/** Two streams give a single arm nothing to reorder, so they gain this much only from a second. */
const LEAST_PARALLEL_GAIN = 1.18;
const GAIN_NOISE = 0.1;
const READ_STEPS = 2 * (REQUEST_SIZES.length + STREAM_COUNTS.length) + 1;
const WRITE_STEPS = 2 * REQUEST_SIZES.length + 2;

export interface Calibration {
  /** Only read. */
  readonly device: BlockDevice;
  /** Space on the same device that may be overwritten. */
  readonly scratch?: BlockDevice;
  readonly clock: Clock;
  readonly durationMs: number;
  readonly seed: number;
  readonly onProgress?: (done: number, total: number) => void;
}

export interface Measurements {
  readonly figures: Pick<DeviceProfile, 'costs' | 'contention' | 'parallel_requests' | 'flush_ms'>;
  /** The share of reads that found only zeros. */
  readonly blankShare: number;
}

function rounded(ms: number): number {
  return Number(ms.toPrecision(4));
}

/** Measures what requests cost by size, pattern and contention, in about `durationMs`. */
export async function calibrate(calibration: Calibration): Promise<Measurements> {
  const { device, scratch, clock, durationMs, seed } = calibration;
  const steps = READ_STEPS + (scratch ? WRITE_STEPS : 0);
  const endMs = clock.nowMs() + durationMs;
  const reader = new LoadGenerator(device, clock);
  let done = 0;
  const measure = async (probe: LoadGenerator, load: Load): Promise<number> => {
    calibration.onProgress?.(done, steps);
    // Reads go to new places each time, clear of caches. Loads on the scratch space are compared, so they seek alike.
    const loadSeed = probe === reader ? seed + done : seed;
    // A step that overran, waiting for a deep queue on a slow disk, takes its time from those that follow.
    return rounded(await probe.meanMs(load, (endMs - clock.nowMs()) / (steps - done++), loadSeed));
  };

  const reads = async (requestBytes: number, streams: number) => ({
    random_read_ms: await measure(reader, { pattern: 'random_read', requestBytes, streams }),
    sequential_read_ms: await measure(reader, { pattern: 'sequential_read', requestBytes, streams }),
  });
  const figures: Measurements['figures'] = { costs: [], contention: [] };
  for (const bytes of REQUEST_SIZES) figures.costs.push({ request_bytes: bytes, ...(await reads(bytes, 1)) });
  for (const streams of STREAM_COUNTS) figures.contention.push({ streams, ...(await reads(PAGE_BYTES, streams)) });
  const page = figures.costs[REQUEST_SIZES.indexOf(PAGE_BYTES)];
  const gains = figures.contention.map(({ random_read_ms }) => page.random_read_ms / random_read_ms);
  figures.parallel_requests = 1;
  if (gains[0] < LEAST_PARALLEL_GAIN) {
    done++;
  } else {
    const streams = Math.min(MOST_STREAMS, Math.ceil(STREAMS_TO_SATURATE * Math.max(...gains)));
    const deepMs = await measure(reader, { pattern: 'random_read', requestBytes: PAGE_BYTES, streams });
    // Some disk is always idle by chance, so the gain falls short of their number.
    figures.parallel_requests = Math.ceil(Math.max(...gains, page.random_read_ms / deepMs) - GAIN_NOISE);
  }

  if (scratch) {
    const writer = new LoadGenerator(scratch, clock);
    await writer.fill((endMs - clock.nowMs()) / 5);
    // Seeks within a scratch file are short. Reads there and on the whole device show by how much.
    const nearReadMs = await measure(writer, { pattern: 'random_read', requestBytes: PAGE_BYTES });
    const longerSeekMs = Math.max(0, page.random_read_ms - nearReadMs);
    let nearWriteMs = 0;
    for (const row of figures.costs) {
      const randomMs = await measure(writer, { pattern: 'random_write', requestBytes: row.request_bytes });
      if (row === page) nearWriteMs = randomMs;
      row.random_write_ms = rounded(randomMs + longerSeekMs);
      row.sequential_write_ms = await measure(writer, { pattern: 'sequential_write', requestBytes: row.request_bytes });
    }
    const flushedMs = await measure(writer, { pattern: 'random_write', requestBytes: PAGE_BYTES, flushEach: true });
    figures.flush_ms = rounded(Math.max(0, flushedMs - nearWriteMs));
  }
  calibration.onProgress?.(steps, steps);
  return { figures, blankShare: reader.blankShare };
}
