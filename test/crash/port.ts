import { sleep } from '../../src/base/async/clock.js';
import { IoError } from '../../src/base/errors.js';
import { FaultyDisk } from './faulty-disk.js';
import { Reference } from './reference.js';

const AWAY = new IoError('EIO', 'the disk is away');

/** Where a volume's disk is plugged in. It goes away, and then it or a stranger of the same size comes back. */
export class Port {
  strangerReads = 0;
  strangerWrites = 0;
  #failures = 0;

  constructor(disk, random) {
    const foreign = new Reference(1234);
    this.stranger = new FaultyDisk(disk.sizeBytes, disk.typicalMs, random, (sector) => foreign.initialStamp(sector));
    Object.assign(this, { disk, random, plugged: disk });
  }

  /** A swap that fails no request leaves no trace, so each waits for one. */
  async swapWhile(life) {
    const pause = (longestMs) => sleep(life.clock, this.random.next() * this.random.pick([1, longestMs]));
    for (await pause(200); !life.isOver; await pause(200)) {
      this.plugged = undefined;
      const failures = this.#failures;
      do await pause(20);
      while (!life.isOver && this.#failures === failures);
      if (!life.isOver) this.plugged = this.random.pick([this.disk, this.stranger]);
    }
  }

  deviceFor(life) {
    const device = { sizeBytes: this.disk.sizeBytes, close: async () => {} };
    for (const verb of ['read', 'write', 'writeZeroes', 'trim', 'flush']) {
      device[verb] = async (...request) => {
        const { plugged } = this;
        if (plugged === this.stranger && verb === 'read') this.strangerReads++;
        if (plugged === this.stranger && /^(write|trim)/.test(verb) && !life.isOver) this.strangerWrites++;
        await (plugged ? plugged.deviceFor(life)[verb](...request) : life.operate(this.disk.typicalMs, () => {}));
        if (plugged && plugged === this.plugged) return;
        this.#failures++;
        throw AWAY;
      };
    }
    return device;
  }
}
