import { VirtualClock } from '../src/base/async/virtual-clock.js';
import { silentLog } from '../src/base/log.js';
import { Random } from '../src/base/random.js';
import { GIB, KIB, MIB } from '../src/base/units.js';
import type { HotMap } from '../src/cache/admin/hot-map.js';
import { DEFAULT_SETTINGS } from '../src/cache/core/settings.js';
import { type Engine, openEngine } from '../src/cache/engine.js';
import { formattedBytes, geometryFor } from '../src/config/geometry.js';
import { DEFAULT_HDD, DEFAULT_SSD } from '../src/devices/model/disk-model.js';
import { ModelledDisk } from '../src/devices/model/modelled-disk.js';
import { MemoryStore } from '../src/mapping/memory-store.js';
import { DEFAULT_RAM_POLICY, DEFAULT_SSD_POLICY, RAM_POLICIES, SSD_POLICIES } from '../src/policies/registry.js';
import { type Benchmark, inTurns, type Row, type Session } from './harness/benchmark.js';

const PAGE_BYTES = 8 * KIB;
const CLIENTS = 8;
const WRITE_SHARE = 0.05;
/** The hit ratio is taken over this many reads at a time. */
const WINDOW_READS = 1000;
/** A prime, by which neighbours in popularity lie far apart. */
const SCATTER = 104_729;

interface Workload {
  readonly volumeBytes: number;
  /** Pages of like popularity lie together in runs of this many. */
  readonly runPages: number;
  readonly random: Random;
}

/** Nine requests in ten go to the hottest tenth of the volume, and half to its hottest hundredth. */
function drawOffset({ volumeBytes, runPages, random }: Workload): number {
  const runs = volumeBytes / PAGE_BYTES / runPages;
  const luck = random.next();
  const run = Math.floor(random.next() * runs * (luck < 0.45 ? 0.01 : luck < 0.89 ? 0.1 : 1));
  return (((run * SCATTER) % runs) * runPages + random.below(runPages)) * PAGE_BYTES;
}

/** An empty cache of an eighth of the volume, in write-through. */
async function openBlank(clock: VirtualClock, { volumeBytes }: Workload): Promise<Engine> {
  const geometry = geometryFor(volumeBytes / 8);
  const engine = await openEngine({
    clock,
    log: silentLog,
    geometry,
    cacheDevice: new ModelledDisk({ model: DEFAULT_SSD, clock, sizeBytes: formattedBytes(geometry) }),
    store: new MemoryStore(geometry),
    volumes: [{ id: 0, name: 'data', device: new ModelledDisk({ model: DEFAULT_HDD, clock, sizeBytes: volumeBytes }) }],
    settings: DEFAULT_SETTINGS,
    memoryBytes: 2 * MIB,
    createSsdPolicy: SSD_POLICIES[DEFAULT_SSD_POLICY],
    createRamPolicy: RAM_POLICIES[DEFAULT_RAM_POLICY],
    checksum: () => 0,
  });
  engine.start();
  return engine;
}

/** Runs clients without think time, until `isEnough` says so of a window's hit ratio. */
async function load(engine: Engine, workload: Workload, isEnough: (hitRatio: number) => boolean): Promise<void> {
  const [volume, page] = [engine.volume(0), new Uint8Array(PAGE_BYTES)];
  let [reads, hits, isOver] = [0, 0, false];
  const unsubscribe = engine.onRequest(({ operation, tier }) => {
    if (operation !== 'read' || isOver) return;
    if (tier !== 'volume') hits++;
    if (++reads < WINDOW_READS) return;
    isOver = isEnough(hits / reads);
    [reads, hits] = [0, 0];
  });
  const client = async (): Promise<void> => {
    while (!isOver) await volume[workload.random.chance(WRITE_SHARE) ? 'write' : 'read'](drawOffset(workload), page);
  };
  await Promise.all(Array.from({ length: CLIENTS }, client));
  unsubscribe();
}

function former(workload: Workload): Promise<{ map: HotMap; hitRatio: number }> {
  const clock = new VirtualClock();
  const windows = workload.volumeBytes / PAGE_BYTES / WINDOW_READS;
  const run = async (): Promise<{ map: HotMap; hitRatio: number }> => {
    const engine = await openBlank(clock, workload);
    const ratios: number[] = [];
    await load(engine, workload, (ratio) => ratios.push(ratio) >= windows);
    const map = await engine.hotMap();
    await engine.close();
    return { map, hitRatio: ratios.slice(-10).reduce((sum, ratio) => sum + ratio) / 10 };
  };
  return clock.run(run());
}

function secondsToReach(hitRatio: number, workload: Workload, map?: HotMap): Promise<number> {
  const clock = new VirtualClock();
  const run = async (): Promise<number> => {
    const engine = await openBlank(clock, workload);
    if (map?.model) engine.importModel(map.model);
    // Closing the engine ends it.
    if (map) engine.refill(map).catch(() => {});
    await load(engine, workload, (ratio) => ratio >= hitRatio);
    const seconds = clock.nowMs() / 1000;
    await engine.close();
    return seconds;
  };
  return clock.run(run());
}

export const refill: Benchmark = {
  name: 'refill',
  summary: 'time to warm up after a wiped SSD, with the hot map and without, on a modelled HDD and a virtual clock',
  needs: [],
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const rows: Row[] = [];
    for (const [layout, runPages] of Object.entries({ 'scattered singly': 1, 'in runs of 128 KiB': 16 })) {
      const workload = { volumeBytes: session.quick ? GIB / 4 : GIB, runPages, random: new Random(1) };
      const { map, hitRatio } = await former(workload);
      rows.push({
        measure: `Hot pages ${layout}: time to 90% of the former hit ratio of ${hitRatio.toFixed(2)}`,
        unit: 's',
        samples: await inTurns(session, layout, {
          'with the map': () => secondsToReach(0.9 * hitRatio, workload, map),
          without: () => secondsToReach(0.9 * hitRatio, workload),
        }),
        comparisons: [{ of: 'with the map', to: 'without', atMost: 0.2 }],
      });
    }
    return rows;
  },
};
