import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KIB, MIB } from '../../base/units.js';
import { KINDS } from '../hint.js';
import type { Access, PolicyContext } from '../policy.js';
import { Temperatures } from '../shared/temperatures.js';
import { TICKS_PER_TURNOVER } from './history.js';

const EXTENT_BYTES = 256 * KIB;
const REGION_BYTES = 4 * MIB;
const BLOCKS_PER_TRACKED_EXTENT = 8;
const BLOCKS_PER_TRACKED_REGION = 64;
const MIN_TRACKED = 4096;
const HALF_LIFE_TURNOVERS = 4;

/** Heat is graded in steps of half a doubling. */
export const HEAT_LEVELS = 32;
/** Objects beyond this many share what is learnt about them. */
export const OBJECTS = MAX_VOLUMES + 1024;

function heatLevel(doublings: number): number {
  return Math.min(Math.max(doublings * 2, 0), HEAT_LEVELS - 1) | 0;
}

/** How much each extent and each region is read, and which object an extent belongs to. */
export class ExtentStatistics {
  readonly extents: Temperatures;
  private readonly regions: Temperatures;
  private readonly lastReadTicks: Int32Array;
  private readonly kinds: Uint8Array;
  private readonly objects: Uint16Array;
  private epoch = 0;
  /** The level of a run read once per half-life. While the cache is young, fewer reads mean the same rate. */
  private unitLevel = 0;
  tick = 0;

  /** Set by `load`. */
  extentHeat = 0;
  regionHeat = 0;
  idleTicks = 0;
  kind = 0;
  object = 0;

  constructor({ capacity, blockBytes }: PolicyContext) {
    const extents = Math.max(MIN_TRACKED, Math.ceil(capacity / BLOCKS_PER_TRACKED_EXTENT));
    const regions = Math.max(MIN_TRACKED, Math.ceil(capacity / BLOCKS_PER_TRACKED_REGION));
    this.extents = new Temperatures(extents, Math.ceil(EXTENT_BYTES / blockBytes));
    this.regions = new Temperatures(regions, Math.ceil(REGION_BYTES / blockBytes));
    this.lastReadTicks = new Int32Array(extents);
    this.kinds = new Uint8Array(extents);
    this.objects = new Uint16Array(extents);
    this.setTime(0);
  }

  setTime(turnovers: number): void {
    this.tick = (turnovers * TICKS_PER_TURNOVER) | 0;
    this.epoch = turnovers / HALF_LIFE_TURNOVERS;
    if (this.epoch > 16) this.unitLevel = this.epoch;
    else this.unitLevel = this.epoch + Math.log2(1 - Math.exp(-Math.LN2 * (this.epoch + 0.01)));
  }

  /** Counts a request, at one of its blocks. A write makes an extent known, but barely warms it. */
  note(key: number, { cause, hint }: Access): void {
    const isRead = cause === 'read';
    const heat = isRead ? 1 : 1 / 64;
    const isNew = !isRead && this.extents.find(key) < 0;
    const extent = this.extents.warm(key, heat, this.epoch);
    this.regions.warm(key, heat, this.epoch);
    if (isRead) this.lastReadTicks[extent] = this.tick;
    else if (isNew) this.lastReadTicks[extent] = this.tick - 2 ** 16;
    this.kinds[extent] = KINDS.indexOf(hint.kind);
    this.objects[extent] =
      hint.objectId === 0 ? volumeIdOf(key) : MAX_VOLUMES + (hint.objectId % (OBJECTS - MAX_VOLUMES));
  }

  /** Describes one block's extent and region in this object's fields, which saves making an object for each. */
  load(key: number): void {
    const extent = this.extents.find(key);
    this.regionHeat = heatLevel(this.regions.levelOf(key) - this.unitLevel - 1);
    if (extent < 0) {
      this.extentHeat = this.kind = 0;
      this.idleTicks = 2 ** 16;
      this.object = volumeIdOf(key);
      return;
    }
    this.extentHeat = heatLevel(this.extents.levels[extent] - this.unitLevel + 3);
    this.idleTicks = (this.tick - this.lastReadTicks[extent]) & 0x3fffffff;
    this.kind = this.kinds[extent];
    this.object = this.objects[extent];
  }
}
