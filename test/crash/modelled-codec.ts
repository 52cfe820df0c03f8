import { fillWithStamps, SECTOR, stampsIn } from './stamps.js';

/**
 * Compression for disks that keep one stamp a sector. A pack is a ticket for its content, in as many sectors as the
 * draw says, so data may compress in one life and not in the next.
 */
export class ModelledCodec {
  #contents = [];

  constructor(random) {
    this.random = random;
  }

  codecFor(life) {
    const { random } = this;
    const shrinkChance = random.pick([0, 0.5, 0.9, 1]);
    const afterAWhile = (effect, ifDead) => life.operate(0.05, effect).catch(() => ifDead);
    return {
      judge(block) {
        if (stampsIn(block).every((stamp) => stamp === 0)) return 'zeroes';
        return random.chance(0.05) ? 'noise' : 'compressible';
      },
      isWilling: () => random.chance(0.95),
      compress: (plain, into) => afterAWhile(() => (random.chance(shrinkChance) ? this.#pack(plain, into) : 0), 0),
      decompress: (packed, into) => afterAWhile(() => this.#unpack(packed, into), false),
    };
  }

  /** What a sector of the SSD holds, be it plain or part of a pack. */
  stampsBehind(stamp) {
    return stamp < 0 ? (this.#contents[Math.floor(-stamp / 128) - 1] ?? []) : [stamp];
  }

  #pack(plain, into) {
    const ticket = this.#contents.push(stampsIn(plain));
    const usedBytes = SECTOR * (1 + this.random.below(into.length / SECTOR));
    fillWithStamps(into.subarray(0, usedBytes), (sector) => -(ticket * 128 + sector));
    return usedBytes;
  }

  /** Like a real decoder, it does not notice all damage. */
  #unpack(packed, into) {
    const stamps = this.#contents[Math.floor(-stampsIn(packed)[0] / 128) - 1];
    if (stamps?.length !== into.length / SECTOR) return false;
    fillWithStamps(into, (sector) => stamps[sector]);
    return true;
  }
}
