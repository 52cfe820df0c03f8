import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { silentLog } from '../../src/base/log.js';
import { Random } from '../../src/base/random.js';
import { openEngine } from '../../src/cache/engine.js';
import { Clients } from './clients.js';
import { FaultyDisk } from './faulty-disk.js';
import { FaultyStore } from './faulty-store.js';
import { Life } from './life.js';
import { ModelledCodec } from './modelled-codec.js';
import { Reference } from './reference.js';
import { Reloads } from './reloads.js';
import { RottingDisk, whileRepairing } from './repairs.js';
import { drawPolicies, drawScenario, drawSettings, drawStripes } from './scenario.js';
import { whileSsdHangs } from './upsets.js';

export const CRASHES_PER_SEED = 10;
const HANG_MS = 3_600_000;

/** One seed's disks, mapping and reference, across the lives of a daemon. */
class World {
  clock = new VirtualClock();
  #severity = 0;
  #lastLife;
  /** Unflushed writes outlive a kill, but are durable only once a recovery has finished. */
  #wasOnlyKilled = false;

  constructor(seed) {
    const random = new Random(seed);
    this.random = random;
    this.scenario = drawScenario(random);
    const { geometry, volumes } = this.scenario;
    this.ssd = new FaultyDisk(geometry.slots * geometry.blockBytes, 0.2, random, () => 0);
    this.store = new FaultyStore(geometry, random, this.scenario.segments);
    this.ssd.physicalSectorBytes = 4096;
    this.codec = new ModelledCodec(random);
    this.volumes = volumes.map((volume) => {
      const reference = new Reference(
        volume.id * 100,
        !this.scenario.faults.has('volume-flush'),
        () => disk.failedFlushes > 0,
      );
      const disk = new RottingDisk(volume.sizeBytes, volume.typicalMs, random, (sector) =>
        reference.initialStamp(sector),
      );
      return { ...volume, reference, disk };
    });
  }

  async run() {
    for (let crash = 0; crash < CRASHES_PER_SEED; crash++) {
      this.#setFaults(this.random.pick([0, 1, 1, 5]));
      const stopsInTime = this.random.chance(0.1);
      const events = stopsInTime ? 5000 : this.random.below(this.random.pick([30, 300, 300, 900]));
      await this.#live(events, async (clients) => {
        if (this.random.chance(0.4)) for (const volume of this.volumes) await clients.readAllWritten(volume);
        // As a filesystem does when its device is back: it covers what the last life acknowledged.
        else if (this.random.chance(0.5)) for (const volume of this.volumes) await clients.flush(volume);
        const runs = Array.from({ length: this.scenario.clients }, () => clients.run(stopsInTime ? 10 : 300));
        await whileSsdHangs(clients, whileRepairing(clients, Promise.all(runs)));
        if (stopsInTime) await clients.stopDaemon();
      });
      this.#crash(this.random.chance(0.65));
    }
    await this.#drainAndCompare();
  }

  /** Only a flipped bit excuses an error for good, and the SSD none unless it can hold the only copy of something. */
  explainsErrors() {
    const { faults, fixedMode } = this.scenario;
    const canBeDirty = fixedMode === undefined || fixedMode === 'write-back';
    if (canBeDirty && faults.has('bit-flips')) return true;
    if (this.#severity === 0) return false;
    return [...faults].some((fault) => /^(volume|store)/.test(fault) || (canBeDirty && /^ssd-(io|absent)/.test(fault)));
  }

  #setFaults(severity) {
    this.#severity = severity;
    const chance = (fault, rate) => (this.scenario.faults.has(fault) ? rate * severity : 0);
    const absent = severity > 1 ? chance('ssd-absent', 1) : 0;
    this.ssd.faults = {
      read: absent + chance('ssd-io', 0.1),
      write: absent + chance('ssd-io', 0.01),
      flush: absent + chance('ssd-flush', 0.1),
    };
    this.store.faults = {
      append: chance('store-append', 0.1),
      sync: chance('store-sync', 0.05),
      read: chance('store-read', 0.1),
    };
    const io = chance('volume-io', 0.1);
    for (const { disk } of this.volumes) disk.faults = { read: io, write: io, flush: chance('volume-flush', 0.15) };
  }

  async #live(events, work) {
    const { random, scenario, clock } = this;
    if (scenario.startsCold && !this.#lastLife?.stoppedCleanly) {
      const { faults } = this.store;
      this.store = Object.assign(new FaultyStore(scenario.geometry, random, scenario.segments), { faults });
    }
    const life = new Life(clock, random, events);
    life.loadsSlowly = scenario.startsSlowly && random.chance(0.5);
    this.#lastLife = life;
    const open = () =>
      openEngine({
        clock,
        log: silentLog,
        geometry: scenario.geometry,
        cacheDevice: this.ssd.deviceFor(life),
        store: this.store.storeFor(life),
        volumes: this.volumes.map(({ id, disk, trims, share }) => ({
          id,
          trims,
          share,
          name: `volume${id}`,
          device: disk.deviceFor(life),
          stripes: drawStripes(random, scenario),
        })),
        settings: drawSettings(random, scenario),
        startsColdAfterCrash: scenario.startsCold,
        memoryBytes: scenario.memoryBytes,
        codec: this.codec.codecFor(life),
        mostBlocks: random.pick([undefined, undefined, scenario.geometry.slots]),
        segmentsBeforeServing: life.loadsSlowly ? 0 : random.pick([0, 1, scenario.segments]),
        // The daemon makes clients attach anew, so to them it is a power cut.
        onRollBack: (volumeId) =>
          life.operate(0.5, () => this.volumes.find(({ id }) => id === volumeId).reference.crash(false)),
        ...drawPolicies(random, scenario),
      });
    const engine = await open().catch((error) => {
      if (!life.isOver) throw error;
    });
    if (!engine) return;
    const isRecovered = !life.isOver && engine.status().alarms.every((alarm) => alarm.kind !== 'cache_failed');
    for (const { reference, disk } of this.volumes) {
      if (this.#wasOnlyKilled && isRecovered && disk.failedFlushes === 0) reference.crash(true);
    }
    const neverDirty = scenario.fixedMode !== undefined && scenario.fixedMode !== 'write-back';
    if (neverDirty && engine.status().dirtyBlocks > 0) throw new Error('clean blocks came back dirty');
    // This look loads the whole mapping.
    if (!life.isOver && !life.loadsSlowly) await life.inspect(() => this.#checkCleanBlocks(engine));
    life.hasOpened = true;
    engine.start();
    const isReloaded =
      events !== Number.POSITIVE_INFINITY &&
      !scenario.faults.has('bit-flips') &&
      scenario.operatorChance < 0.1 &&
      random.chance(0.3);
    const served = isReloaded ? new Reloads(this, life, engine, open).engine : engine;
    await work(new Clients(this, life, served), served);
    life.end();
    // The dead engine's I/O all fails. Closing it gives its buffers back, and shows that nothing hangs.
    await served.close().catch(() => {});
  }

  /** A clean block that differs from its volume would change when it is evicted, which a short life may not see. */
  async #checkCleanBlocks(engine) {
    const { faults, geometry } = this.scenario;
    // A failed sync leaves trimmed sectors unstable.
    if (faults.has('volume-flush')) return;
    for (const { id } of this.volumes) {
      if (!(await engine.matchesVolume(id, geometry.slots))) throw new Error('a clean block differs from its volume');
    }
  }

  #crash(wantsPowerCut) {
    const { scenario, ssd, store, volumes } = this;
    const disks = [ssd, ...volumes.map((volume) => volume.disk)];
    for (const { misuse } of disks) if (misuse) throw new Error(misuse);
    // No later engine can tell what a volume's failed sync dropped. The daemon makes clients attach anew instead.
    const hasLostWrites = volumes.some(({ disk }) => disk.failedFlushes > 0);
    // A slot that rots before the journal durably vouches for it cannot be told from a torn write.
    const hasRot = scenario.faults.has('bit-flips');
    const cutsPower = wantsPowerCut || hasLostWrites || hasRot;
    if (cutsPower && !hasRot) store.cutPower();
    // As after a loose cable: the SSD forgets what it had not synced, and the clients live on.
    const resetsSsd = this.random.chance(0.3);
    for (const disk of disks) {
      if (cutsPower || (resetsSsd && disk === ssd)) disk.cutPower();
      else disk.kill();
      disk.failedFlushes = 0;
    }
    if (hasRot)
      for (let flips = this.random.pick([0, 0, scenario.geometry.slots / 4]); flips > 0; flips--) ssd.flipBit();
    this.#wasOnlyKilled = !cutsPower;
    for (const volume of volumes) {
      if (!this.#wasOnlyKilled) volume.reference.crash(false);
      if (cutsPower && scenario.fixedMode === 'write-through') this.#checkBareVolume(volume);
    }
  }

  async #drainAndCompare() {
    this.#setFaults(0);
    const drained = [];
    await this.#live(Number.POSITIVE_INFINITY, async (clients, engine) => {
      for (const volume of this.volumes) {
        await clients.readAllWritten(volume);
        await engine.drain(volume.id).then(
          () => drained.push(volume),
          (error) => {
            if (!this.explainsErrors() || !/cannot read back/.test(error.message)) throw error;
          },
        );
      }
    });
    for (const volume of drained) {
      volume.disk.cutPower();
      this.#checkBareVolume(volume);
    }
  }

  #checkBareVolume({ reference, disk }) {
    for (const sector of reference.touchedSectors())
      reference.checkRead(sector, disk.stampAt(sector), reference.tick());
  }
}

/** Throws, naming the seed, if a promise is broken. */
export async function simulateCrashes(seed) {
  const world = new World(seed);
  const hang = new Promise((_, reject) => world.clock.after(HANG_MS, () => reject(new Error('a request hangs'))));
  try {
    await world.clock.run(Promise.race([world.run(), hang]));
  } catch (error) {
    const scenario = JSON.stringify({ ...world.scenario, faults: [...world.scenario.faults] });
    throw new Error(`${error.message}\n${scenario}\nReplay: CRASH_SEEDS=${seed} npx vitest run test/crash`, {
      cause: error,
    });
  }
}
