import { sleep } from '../../src/base/async/clock.js';
import { IoError, UserError } from '../../src/base/errors.js';
import { ioBuffers } from '../../src/base/memory/buffer-pool.js';
import { MIB } from '../../src/base/units.js';
import { submitted } from '../support/submitted.js';
import { drawSettings } from './scenario.js';
import { fillWithStamps, SECTOR, stampsIn } from './stamps.js';
import { freezeAndLook } from './upsets.js';

/** A page of two blocks that lie in two segments, and each half of it. */
const ROUND_THE_BORDER = [
  [8184, 16],
  [8184, 8],
  [8192, 8],
];

/** Sends one life's requests, and holds every answer against the reference. */
export class Clients {
  constructor(world, life, engine) {
    Object.assign(this, { world, life, engine, random: world.random, scenario: world.scenario });
    this.devices = new Map(world.volumes.map((volume) => [volume, engine.volume(volume.id)]));
  }

  async run(requests) {
    const { random, life } = this;
    for (let sent = 0; !life.isOver && sent < requests; sent++) {
      const volume = random.pick(this.world.volumes);
      if (random.chance(this.scenario.flushChance)) await this.flush(volume);
      else if (random.chance(this.scenario.operatorChance)) await this.#doSomethingRare(volume);
      else if (this.scenario.keepsLog && random.chance(0.3)) await this.#commit(volume);
      else if (this.scenario.hasStripes && random.chance(0.15)) await this.#raceWithStripe(volume);
      else if (random.chance(0.5)) await this.read(volume, ...this.#drawRange(volume));
      else await this.#change(volume, random.chance(0.9) ? 'write' : random.pick(['zero', 'trim']));
      await sleep(life.clock, random.chance(0.01) ? 1100 : random.next() * 0.2);
    }
  }

  async read(volume, firstSector, sectors) {
    const issued = volume.reference.tick();
    const into = new Uint8Array(sectors * SECTOR);
    const send = (device) => this.#read(device, firstSector * SECTOR, into);
    if (!(await this.#attempt('read', volume, send, [firstSector, sectors]))) return;
    stampsIn(into).forEach((stamp, index) => {
      volume.reference.checkRead(firstSector + index, stamp, issued);
    });
  }

  async readAllWritten(volume) {
    const starts = new Set(volume.reference.touchedSectors().map((sector) => sector - (sector % 32)));
    for (const start of starts) await this.read(volume, start, Math.min(32, volume.sizeBytes / SECTOR - start));
  }

  async flush(volume) {
    const issued = volume.reference.tick();
    if (await this.#attempt('flush', volume, (device) => this.#flush(device))) volume.reference.flushed(issued);
  }

  /** A stop that succeeds is a flush. */
  async stopDaemon() {
    const { volumes } = this.world;
    if (!(await this.#attempt('stop', volumes[0], () => this.engine.close()))) return;
    for (const { reference } of volumes) reference.flushed(reference.tick());
    this.life.stoppedCleanly = true;
  }

  /** A submitted request takes a short path if it can, and any other takes the general one. */
  #submits() {
    return this.random.chance(0.7);
  }

  async #read(device, offsetBytes, into) {
    if (!this.#submits()) return device.read(offsetBytes, into);
    const buffer = await submitted(device, 'read', offsetBytes, ioBuffers.take(into.length));
    into.set(buffer);
    ioBuffers.give(buffer);
  }

  #flush(device) {
    return this.#submits() ? submitted(device, 'flush') : device.flush();
  }

  /** Appends to a log that goes round and round the hot blocks, and flushes. */
  async #commit(volume) {
    const [total, hot] = [volume.sizeBytes / SECTOR, volume.hotBytes / SECTOR];
    const sectors = 1 + this.random.below(8);
    const at = (volume.logSector ?? 0) % (hot - 8);
    volume.logSector = at + sectors;
    await this.#change(volume, 'write', [(total > 8192 ? 0 : total - hot) + at, sectors]);
    await this.flush(volume);
  }

  /** Leaves a clean block between two dirty ones, and changes it while a drain may be writing it as padding. */
  async #raceWithStripe(volume) {
    const { random, engine, life } = this;
    const sectors = this.scenario.geometry.blockBytes / SECTOR;
    await this.read(volume, 0, 4 * sectors);
    for (const block of [0, 3]) await this.#change(volume, 'write', [block * sectors, sectors]);
    const racers = [
      () => this.#attempt('drain', volume, () => engine.drain(volume.id)),
      ...[1, 2].map(
        (block) => () =>
          this.#change(volume, random.pick(['write', 'zero', 'zero', 'trim']), [block * sectors, sectors]),
      ),
    ];
    await Promise.all(racers.map((race) => sleep(life.clock, random.next() * random.pick([0.3, 3])).then(race)));
    await this.read(volume, 0, 4 * sectors);
  }

  async #change(volume, kind, [firstSector, sectors] = this.#drawRange(volume)) {
    const { stamps, end } = volume.reference.beginWrite(kind, firstSector, sectors);
    const data = new Uint8Array(sectors * SECTOR);
    fillWithStamps(data, (index) => stamps[index]);
    const send = (device) => {
      if (kind === 'write' && this.#submits()) return submitted(device, 'write', firstSector * SECTOR, data);
      if (kind === 'write') return device.write(firstSector * SECTOR, data);
      return device[kind === 'zero' ? 'writeZeroes' : 'trim'](firstSector * SECTOR, data.length);
    };
    end(await this.#attempt(kind, volume, send, [firstSector, sectors]));
    data.fill(0xee);
  }

  async #doSomethingRare(volume) {
    const { engine, random, world } = this;
    const range = { offsetBytes: 0, lengthBytes: volume.hotBytes };
    const operatorTasks = [
      () => engine.drain(random.chance(0.5) ? volume.id : undefined),
      () => freezeAndLook(this, volume),
      () =>
        engine.scrub().catch((error) => {
          if (!this.scenario.ssdHangs || !/does not answer/.test(error.message)) throw error;
        }),
      () => engine.warm(volume.id, range),
      () => engine.refreshPins(),
      () => engine.discard(volume.id, 'clean'),
      async () => engine.configure(drawSettings(random, this.scenario)),
    ];
    if (this.scenario.faults.has('bit-flips')) world.flipBit();
    if (volume.sizeBytes > 8 * MIB && random.chance(0.05)) {
      for (let step = 0; step < 7; step++) await this.read(volume, 8192 - 1200 + step * 256, 256);
    } else {
      await this.#attempt('operator task', volume, random.pick(operatorTasks));
    }
  }

  /** Near the start, the end, or the border between two of the cleaner's windows and of the mapping's segments. */
  #drawRange(volume) {
    const { random } = this;
    if (this.scenario.startsSlowly && random.chance(0.3)) return random.pick(ROUND_THE_BORDER);
    const total = volume.sizeBytes / SECTOR;
    const hot = volume.hotBytes / SECTOR;
    const blockSectors = this.scenario.geometry.blockBytes / SECTOR;
    const base = total > 8192 ? random.pick([0, 0, 0, 8192 - hot / 2, total - hot]) : total - hot;
    let first = base + Math.floor(random.next() ** 2 * hot);
    let sectors = 1 + random.below(random.pick([2, 12, 12, 60]));
    if (random.chance(0.6)) {
      first -= first % blockSectors;
      sectors = blockSectors * random.pick([1, 1, 2, 4]);
    }
    return [first, Math.min(sectors, total - first)];
  }

  /** Whether it succeeded while the daemon lived. An error that no fault explains ends the run. */
  async #attempt(what, volume, send, range) {
    if (this.life.isOver) return false;
    try {
      await send(this.devices.get(volume));
      const isAcknowledged = !this.life.isOver;
      if (what === this.life.endsAfter && this.random.chance(what === 'trim' ? 0.5 : 0.15)) this.life.end();
      return isAcknowledged;
    } catch (error) {
      const isReported = error instanceof IoError || error instanceof UserError;
      if (isReported && (this.life.isOver || this.world.explainsError(what, volume, range))) return false;
      throw new Error(`a ${what} failed for no good reason: ${error.stack}`);
    }
  }
}
