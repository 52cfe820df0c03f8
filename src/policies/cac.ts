import { MAX_VOLUMES, volumeIdOf } from '../base/io/block-key.js';
import { Cc } from './cc.js';
import type { Access } from './policy.js';

/** Objects beyond this many share their groups. */
const OBJECT_GROUPS = 1024;
/** One for each doubling of a block's read count. */
const RATE_GROUPS = 16;
/** Stands in for a factor without bound. */
const MAX_EXPANSION = 1e6;
/** A group's miss rates cover about this many of its latest reads. */
const READS_REMEMBERED = 4096;

/** Liu's CAC: CC, allowing for GD2L giving up a block sooner once it is on the SSD, so that it is read more often. */
export class Cac extends Cc {
  /** For each group, its blocks off the SSD and then those on it. */
  private readonly reads = new Float32Array((MAX_VOLUMES + OBJECT_GROUPS) * RATE_GROUPS * 2);
  private readonly ramMisses = new Float32Array(this.reads.length);

  /** Equation 6.10. As in section 6.4.2, it is 1 until known, and unbounded if RAM serves every read off the SSD. */
  protected override expansion(access: Access, logicalReads: number, onSsd: boolean, inRam: boolean): number {
    const { objectId } = access.hint;
    const owner = objectId === 0 ? volumeIdOf(access.key) : MAX_VOLUMES + (objectId % OBJECT_GROUPS);
    const rate = Math.min(RATE_GROUPS - 1, 32 - Math.clz32(logicalReads));
    const disk = (owner * RATE_GROUPS + rate) * 2;
    const ssd = disk + 1;
    if (access.cause === 'read') this.countRead(onSsd ? ssd : disk, inRam);
    if (this.ramMisses[ssd] < 1 || this.reads[disk] === 0) return 1;
    if (this.ramMisses[disk] === 0) return MAX_EXPANSION;
    return Math.min(MAX_EXPANSION, this.ramMisses[ssd] / this.reads[ssd] / (this.ramMisses[disk] / this.reads[disk]));
  }

  private countRead(cell: number, inRam: boolean): void {
    if (!inRam) this.ramMisses[cell]++;
    if (++this.reads[cell] < READS_REMEMBERED) return;
    this.reads[cell] /= 2;
    this.ramMisses[cell] /= 2;
  }
}
