import { onPanic, panicIfBug } from '../../src/base/assert.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { UserError } from '../../src/base/errors.js';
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
import { SECTOR } from './stamps.js';
import { whileSsdHangs } from './upsets.js';
import { contentAtRest, describeContent } from './warmth.js';

export const CRASHES_PER_SEED = 10;
const HANG_MS = 3_600_000;

/** One seed's disks, mapping and reference, across the lives of a daemon. */
class World {
  clock = new VirtualClock();
  #severity = 0;
  #lastLife;
  /** Unflushed writes outlive a kill, but are durable only once a recovery has finished. */
  #wasOnlyKilled = false;
  /** Whether the SSD has lost power since the last recovery that finished. */
  #mayRollBack = false;
  /** The stamps in slots that have had a bit flipped. */
  #rotten = new Set();
  /** What the next recovery must find, if the last life ended at rest. */
  #content;

  constructor(seed) {
    const random = new Random(seed);
    this.random = random;
    this.scenario = drawScenario(random);
    const { geometry, volumes } = this.scenario;
    this.ssd = FaultyDisk.ssd(geometry, random);
    this.renewStore();
    this.codec = new ModelledCodec(random);
    this.volumes = volumes.map((volume) => {
      const reference = new Reference(volume.id * 100, (sector) => disk.forgotten.has(sector));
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
      const comesToRest = !stopsInTime && !this.scenario.startsCold && this.random.chance(0.1);
      const events = stopsInTime || comesToRest ? 5000 : this.random.below(this.random.pick([30, 300, 300, 900]));
      await this.#live(events, async (clients, engine) => {
        if (this.random.chance(0.4)) for (const volume of this.volumes) await clients.readAllWritten(volume);
        // As a filesystem does when its device is back: it covers what the last life acknowledged.
        else if (this.random.chance(0.5)) for (const volume of this.volumes) await clients.flush(volume);
        const runs = Array.from({ length: this.scenario.clients }, () =>
          clients.run(stopsInTime || comesToRest ? 10 : 300),
        );
        await whileSsdHangs(clients, whileRepairing(clients, Promise.all(runs)));
        if (stopsInTime) await clients.stopDaemon();
        if (comesToRest && this.#isHealthy) this.#content = await contentAtRest(clients.life, engine);
      });
      this.#crash(this.random.chance(0.65));
    }
    await this.#drainAndCompare();
  }

  /** As formatting does. */
  renewStore() {
    this.store = Object.assign(new FaultyStore(this.scenario, this.random), { faults: this.store?.faults });
  }

  flipBit() {
    for (const stamp of this.ssd.flipBit().flatMap((each) => this.codec.stampsBehind(each))) this.#rotten.add(stamp);
  }

  /** The SSD excuses no error unless it can hold the only copy of something. `range` is in sectors. */
  explainsError(what, volume, range) {
    const { faults, fixedMode } = this.scenario;
    const canBeDirty = fixedMode === undefined || fixedMode === 'write-back';
    // A flush reads the SSD only to write back what a failed sync left in doubt.
    const readsSsd = what !== 'flush' || faults.has('ssd-flush');
    if (canBeDirty && readsSsd && this.#mayBeRotten(volume, range)) return true;
    if (this.#severity === 0) return false;
    return [...faults].some((fault) => /^(volume|store)/.test(fault) || (canBeDirty && /^ssd-(io|absent)/.test(fault)));
  }

  /** Whether a flipped bit may have hit the only copy of a block in the range, or without a range of any block. */
  #mayBeRotten(volume, range) {
    if (this.#rotten.size === 0) return false;
    const isHit = (reference, sectors) => sectors.some((sector) => reference.mayHoldOneOf(sector, this.#rotten));
    if (!range) return this.volumes.some(({ reference }) => isHit(reference, reference.touchedSectors()));
    const blockSectors = this.scenario.geometry.blockBytes / SECTOR;
    const first = range[0] - (range[0] % blockSectors);
    const length = Math.ceil((range[0] + range[1] - first) / blockSectors) * blockSectors;
    return isHit(
      volume.reference,
      Array.from({ length }, (_, index) => first + index),
    );
  }

  get #isHealthy() {
    const { faults } = this.scenario;
    return !faults.has('bit-flips') && (this.#severity === 0 || faults.size === 0);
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
    if (scenario.startsCold && !this.#lastLife?.stoppedCleanly) this.renewStore();
    if (!this.#isHealthy) this.#content = undefined;
    let isIncomplete = false;
    const life = new Life(clock, random, events);
    life.loadsSlowly = scenario.startsSlowly && random.chance(0.5);
    if (events < 5000 && random.chance(0.4)) life.endsAfter = random.pick(['write', 'trim', 'flush', 'flush']);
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
          life.operate(0.5, () => {
            if (!this.#mayRollBack) throw new Error('a write was rolled back, though the SSD lost nothing');
            this.volumes.find(({ id }) => id === volumeId).reference.crash(false);
          }),
        onIncompleteJournal: async () => {
          const isExplained = life.isOver || (this.store.hasLostPower && this.ssd.faults.read > 0);
          if (!isExplained) throw new Error('the journal is incomplete, though the ring or its copy was intact');
          isIncomplete = true;
          if (random.chance(0.5)) throw new UserError('The start is refused.', 'Try again.');
          return 'inspect';
        },
        ...drawPolicies(random, scenario),
      });
    const engine = await open().catch((error) => {
      if (!life.isOver && !(isIncomplete && error instanceof UserError)) throw error;
    });
    if (!engine || isIncomplete) {
      // As `lost` does. It drops the clean blocks that it cannot read, and none of that may last.
      await engine?.scrub().catch(panicIfBug);
      await engine?.close().catch(panicIfBug);
      return life.end();
    }
    if (scenario.checksEachStep) life.onStep = () => served.checkInvariants();
    let served = engine;
    const isRecovered = !life.isOver && engine.status().alarms.every((alarm) => alarm.kind !== 'cache_failed');
    for (const { reference, disk } of this.volumes) {
      if (this.#wasOnlyKilled && isRecovered && disk.failedFlushes === 0) reference.crash(true);
    }
    if (isRecovered) this.#mayRollBack = false;
    const neverDirty = scenario.fixedMode !== undefined && scenario.fixedMode !== 'write-back';
    if (neverDirty && engine.status().dirtyBlocks > 0) throw new Error('clean blocks came back dirty');
    // This look loads the whole mapping.
    if (!life.isOver && !life.loadsSlowly) await life.inspect(() => this.#checkCleanBlocks(engine));
    if (!life.isOver && !life.loadsSlowly && this.#content) await life.inspect(() => this.#checkContent(engine));
    if (!life.isOver) this.#content = undefined;
    life.hasOpened = true;
    engine.start();
    const isReloaded =
      events !== Number.POSITIVE_INFINITY &&
      !scenario.faults.has('bit-flips') &&
      scenario.operatorChance < 0.1 &&
      random.chance(0.3);
    if (isReloaded) served = new Reloads(this, life, engine, open).engine;
    await work(new Clients(this, life, served), served);
    life.end();
    const disabled = served.status().alarms.find(({ kind }) => kind === 'component_disabled');
    if (disabled) throw new Error(disabled.message);
    // The dead engine's I/O all fails. Closing it gives its buffers back, and shows that nothing hangs.
    await served.close().catch(panicIfBug);
  }

  async #checkContent(engine) {
    const content = await describeContent(engine);
    if (content !== this.#content) throw new Error(`the cache held ${this.#content}, and came back with ${content}`);
  }

  /** A clean block that differs from its volume would change when it is evicted, which a short life may not see. */
  async #checkCleanBlocks(engine) {
    const { geometry } = this.scenario;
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
      for (let flips = this.random.pick([0, 0, scenario.geometry.slots / 4]); flips > 0; flips--) this.flipBit();
    this.#mayRollBack ||= cutsPower || resetsSsd;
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
            if (!this.explainsError('drain') || !/cannot read back/.test(error.message)) throw error;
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
  const panicked = new Promise((_, reject) => onPanic(reject));
  try {
    await world.clock.run(Promise.race([world.run(), hang, panicked]));
  } catch (error) {
    const scenario = JSON.stringify({ ...world.scenario, faults: [...world.scenario.faults] });
    throw new Error(`${error.message}\n${scenario}\nReplay: CRASH_SEEDS=${seed} npx vitest run test/crash`, {
      cause: error,
    });
  }
}
