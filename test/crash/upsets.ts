import { sleep } from '../../src/base/async/clock.js';
import { UserError } from '../../src/base/errors.js';

/** Has the SSD hang now and then, and tells the engine so, for as long as the clients' `work` lasts. */
export async function whileSsdHangs({ world, life, engine }, work) {
  const { random, scenario, ssd } = world;
  const { typicalMs } = ssd;
  let isOver = !scenario.ssdHangs;
  async function hang() {
    for (let isCacheHung = false; !isOver && !life.isOver; isCacheHung = random.chance(0.4)) {
      ssd.typicalMs = random.chance(0.3) ? 20 : typicalMs;
      engine.adapt({ isCacheHung, slowdowns: new Map(random.chance(0.2) ? [['volume0', 10]] : []) });
      await sleep(life.clock, random.next() * 5 + (random.chance(0.02) ? 500 : 0));
    }
    ssd.typicalMs = typicalMs;
  }
  await Promise.all([work.finally(() => (isOver = true)), hang()]);
}

/** While frozen, the bare disk must durably hold every acknowledged write, and take no other. */
export async function freezeAndLook({ world, life, engine }, { id, disk, reference }) {
  const { random } = world;
  let isThawed = false;
  async function whileFrozen() {
    if (life.isOver) return;
    const [issued, { changes }] = [reference.tick(), disk];
    if (!disk.isSynced) throw new Error('a frozen disk is not synced');
    for (const sector of reference.touchedSectors()) reference.checkRead(sector, disk.stampAt(sector), issued);
    await sleep(life.clock, random.next() * 20);
    if (!isThawed && disk.changes !== changes) throw new Error('a frozen disk has changed');
  }
  const limitMs = random.pick([5, 60_000, 60_000]);
  await engine.freeze([id], { limitMs, whileFrozen }).catch((error) => {
    isThawed = true;
    if (!(error instanceof UserError && /held for the limit/.test(error.message))) throw error;
  });
}
