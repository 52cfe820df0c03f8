import { withCleanup } from '../../src/base/async/cleanup.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { silentLog } from '../../src/base/log.js';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { DeviceTimers } from '../../src/cache/core/device-timers.js';
import { openEngine } from '../../src/cache/engine.js';
import { parseConfig } from '../../src/config/load.js';
import { initialVolumeRecords, VolumeRecords } from '../../src/daemon/identity/volume-records.js';
import { VolumeSet } from '../../src/daemon/volumes/volume-set.js';
import { Clients } from './clients.js';
import { FaultyDisk } from './faulty-disk.js';
import { FaultyStore } from './faulty-store.js';
import { Life } from './life.js';
import { Port } from './port.js';
import { Reference } from './reference.js';
import { drawPolicies, drawScenario, drawSettings } from './scenario.js';

const POWER_CUTS = 5;
const SIZE_BYTES = 9 * MIB;
const CONFIG = parseConfig('[cache]\npath = "ssd"\n[[volume]]\nname = "data"\npath = "/dev/null"', '/thermocline.toml');

/** The engine and the daemon's identity checks over a volume that comes and goes, between power cuts. */
export class ComebackWorld {
  clock = new VirtualClock();
  /** What `openDevice` must return. */
  device;
  #isCalm = true;
  #metadata = new Map(
    Object.entries(initialVolumeRecords([{ id: 0, name: 'data', lineage: '', sizeBytes: SIZE_BYTES }])),
  );

  constructor(seed) {
    const random = new Random(seed);
    const scenario = { ...drawScenario(random), faults: new Set() };
    const { geometry, volumes } = scenario;
    const reference = new Reference(0);
    const disk = new FaultyDisk(SIZE_BYTES, volumes[0].typicalMs, random, (sector) => reference.initialStamp(sector));
    Object.assign(this, { random, scenario, port: new Port(disk, random) });
    this.volumes = [{ ...volumes[0], sizeBytes: SIZE_BYTES, reference, disk }];
    this.ssd = FaultyDisk.ssd(geometry, random);
    this.store = new FaultyStore(scenario, random);
  }

  explainsError() {
    return !this.#isCalm;
  }

  async run() {
    const { random, port } = this;
    const [volume] = this.volumes;
    await this.#live(Number.POSITIVE_INFINITY, async () => {});
    this.#isCalm = false;
    for (let cuts = 0; cuts < POWER_CUTS; cuts++) {
      port.plugged = random.chance(0.2) ? port.stranger : port.disk;
      await this.#live(random.below(random.pick([300, 2000])), async (clients, life) => {
        port.swapWhile(life);
        await Promise.all(Array.from({ length: this.scenario.clients }, () => clients.run(300)));
      });
    }
    this.#isCalm = true;
    port.plugged = port.disk;
    await this.#live(Number.POSITIVE_INFINITY, async (clients) => {
      await clients.readAllWritten(volume);
      await clients.engine.drain();
    });
    const { reference, disk } = volume;
    for (const sector of reference.touchedSectors())
      reference.checkRead(sector, disk.stampAt(sector), reference.tick());
  }

  async #live(events, work) {
    const life = new Life(this.clock, this.random, events);
    this.device = Object.assign(this.port.deviceFor(life), { info: {} });
    await withCleanup(async (cleanup) => {
      const engine = await this.#start(life, cleanup).catch((error) => {
        if (!life.isOver) throw error;
      });
      if (engine) await work(new Clients(this, life, engine), life);
      life.end();
    });
    if (this.port.strangerWrites > 0) throw new Error('a stranger was written to');
    for (const part of [this.ssd, this.store, this.port.disk]) part.cutPower();
    this.volumes[0].reference.crash(false);
  }

  /** As the daemon starts. Undefined if it rightly finds the volume changed. */
  async #start(life, cleanup) {
    const { random, scenario, clock } = this;
    const records = new VolumeRecords({
      metadata: (key) => this.#metadata.get(key),
      setMetadata: (key, value) => life.operate(0.5, () => void this.#metadata.set(key, value)),
    });
    const volumes = new VolumeSet(CONFIG, records, new DeviceTimers(clock), silentLog);
    await volumes.openAll(cleanup);
    const engine = await openEngine({
      clock,
      log: silentLog,
      geometry: scenario.geometry,
      cacheDevice: this.ssd.deviceFor(life),
      store: this.store.storeFor(life),
      volumes: volumes.open,
      settings: drawSettings(random, scenario),
      memoryBytes: scenario.memoryBytes,
      ...drawPolicies(random, scenario),
    });
    cleanup.add(() => engine.close().catch(() => {}));
    await volumes.compareCleanBlocks(engine);
    const [{ change }] = volumes.open;
    if (this.port.plugged === this.port.stranger) {
      if (!change) throw new Error('a start took a stranger for the volume');
      return undefined;
    }
    if (change) throw new Error(`a start took the volume for a stranger: ${change}`);
    await volumes.reconcile(engine);
    engine.start();
    return engine;
  }
}
