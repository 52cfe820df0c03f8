import { sleep } from '../../src/base/async/clock.js';
import { IoError, UserError } from '../../src/base/errors.js';
import { FaultyDisk } from './faulty-disk.js';
import { SECTOR, stampsIn } from './stamps.js';

const ROT = 0x5a5a5a5a;

/**
 * A disk on which one sector at a time rots. Until it is written again, only a read that starts at it sees that: the
 * engine reads whole blocks for clients, and the sector is never a block's first. So the promises hold as ever.
 */
export class RottingDisk extends FaultyDisk {
  #rotten = -1;

  /** Returns a function that undoes what is left of the rot, and says whether a power cut would have shown it. */
  rot(sector) {
    this.#rotten = sector;
    const sound = this.swapDurable(sector, ROT);
    return () => {
      this.#rotten = -1;
      const found = this.swapDurable(sector, sound);
      if (found !== ROT) this.swapDurable(sector, found);
      return found === ROT;
    };
  }

  deviceFor(life) {
    const device = super.deviceFor(life);
    return {
      ...device,
      read: async (offsetBytes, into) => {
        await device.read(offsetBytes, into);
        if (offsetBytes === this.#rotten * SECTOR) into.fill(ROT & 0xff, 0, SECTOR);
      },
      write: (offsetBytes, data) => {
        const index = this.#rotten - offsetBytes / SECTOR;
        if (index >= 0 && index < data.length / SECTOR) this.#rotten = -1;
        return device.write(offsetBytes, data);
      },
    };
  }
}

/** Inspects and repairs the volumes for as long as the clients' `work` lasts. */
export async function whileRepairing({ world, life, engine }, work) {
  const { random, scenario } = world;
  let isOver = false;
  const { signal } = new AbortController();

  /** Among the sectors that clients use most. Repairs start at odd sectors, and inspections at even ones. */
  const drawRange = ({ sizeBytes, hotBytes }, parity) => {
    const base = sizeBytes / SECTOR > 8192 ? 0 : (sizeBytes - hotBytes) / SECTOR;
    const near = base + Math.floor(random.next() ** 2 * (hotBytes / SECTOR - 2));
    const offsetBytes = (near - (near % 2) + parity) * SECTOR;
    return { offsetBytes, lengthBytes: Math.min(SECTOR * (1 + random.below(16)), sizeBytes - offsetBytes) };
  };

  async function repair(volume) {
    const ranges = Array.from({ length: random.pick([1, 1, 2]) }, () => drawRange(volume, 1));
    const undoRot = volume.disk.rot(ranges[0].offsetBytes / SECTOR);
    let [outcome, wasRotten] = ['', false];
    try {
      outcome = await engine.inspect(volume.id).repair(ranges, () => true);
    } finally {
      wasRotten = undoRot();
    }
    if (outcome === 'repaired' && wasRotten && !life.isOver) throw new Error('a repair is not durable');
  }

  function inspect(volume) {
    const range = drawRange(volume, 0);
    const issued = volume.reference.tick();
    return engine.inspect(volume.id).read(range, random.pick(['volume', 'newest']), signal, (bytes, isSettled) => {
      for (const [index, stamp] of life.isOver ? [] : stampsIn(bytes).entries()) {
        const offsetBytes = range.offsetBytes + index * SECTOR;
        if (isSettled({ offsetBytes, lengthBytes: SECTOR }))
          volume.reference.checkRead(offsetBytes / SECTOR, stamp, issued);
      }
    });
  }

  async function repeat(task) {
    while (!isOver && !life.isOver) {
      await task(random.pick(world.volumes)).catch((error) => {
        const isReported = error instanceof IoError || error instanceof UserError;
        if (!isReported || !(life.isOver || world.explainsError('inspection'))) throw error;
      });
      await sleep(life.clock, random.next() * 5 + (random.chance(0.02) ? 500 : 0));
    }
  }

  const tasks = scenario.operatorChance > 0.1 ? [repair, inspect] : [];
  await Promise.all([work.finally(() => (isOver = true)), ...tasks.map(repeat)]);
}
