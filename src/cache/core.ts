import { crc32 } from 'node:zlib';
import { MAX_VOLUMES, volumeIdOf } from '../base/block-key.js';
import type { Clock } from '../base/clock.js';
import { IoError } from '../base/errors.js';
import { type HintLookup, NO_HINT } from '../base/hint.js';
import type { Log } from '../base/log.js';
import { DIRTY, MAPPED } from '../mapping/columns.js';
import { checkSuspects } from '../mapping/consistency.js';
import { type Recovered, recoverMapping } from '../mapping/recovery.js';
import type { Access, Cause } from '../policies/policy.js';
import { BlockTable, HELD, LOST, type Version } from './tiers/block-table.js';
import { RamTier } from './tiers/ram-tier.js';
import { Residency } from './tiers/residency.js';
import { SlotDevice } from './tiers/slot-device.js';
import { SsdTier } from './tiers/ssd-tier.js';
import { PIECE_BYTES, reserveSlots } from './tuning.js';
import type { EngineParts, Settings } from './types.js';
import { NOMINAL_COSTS } from './volume/costs.js';
import { Volume } from './volume/volume-state.js';

/** The state that the engine's read, write and background paths share. */
export class Core {
  readonly clock: Clock;
  readonly log: Log;
  readonly hints: HintLookup;
  readonly blockBytes: number;
  /** The most that one write or admission takes from the reserve. */
  readonly pieceBlocks: number;
  readonly volumes: readonly Volume[];
  readonly table: BlockTable;
  readonly ram: RamTier;
  readonly ssd: SsdTier;
  readonly residency: Residency;
  settings: Settings;
  isClosing = false;

  private tasks = 0;
  private readonly whenQuiet: (() => void)[] = [];

  private constructor(parts: EngineParts, device: SlotDevice, recovered: Recovered) {
    const { geometry, clock } = parts;
    this.clock = clock;
    this.log = parts.log;
    this.hints = parts.hints ?? (() => NO_HINT);
    this.settings = parts.settings;
    this.blockBytes = geometry.blockBytes;
    const reserve = reserveSlots(geometry.slots, this.blockBytes);
    this.pieceBlocks = Math.ceil(Math.min(PIECE_BYTES / this.blockBytes, reserve / 2));
    this.volumes = parts.volumes.map((volumeParts) => {
      const volume: Volume = new Volume(volumeParts, geometry, clock, {
        synced: () => this.ssd.logSynced(volume),
        lostWrites: () => parts.onWritesLost?.(volume.id),
      });
      return volume;
    });
    const byId = Array.from({ length: MAX_VOLUMES }, (_, id) => this.volumes.find((volume) => volume.id === id));
    this.table = new BlockTable(recovered.columns, byId, clock);
    const frames = Math.floor(parts.memoryBytes / this.blockBytes);
    this.ram = new RamTier(frames, this.blockBytes, parts.createRamPolicy(frames));
    this.ssd = new SsdTier(this.table, device, parts.store, recovered, reserve);
    this.residency = new Residency(
      this.ssd,
      this.ram,
      geometry.slots - reserve,
      this.blockBytes,
      parts.createSsdPolicy,
    );
  }

  static async recover(parts: EngineParts): Promise<Core> {
    const checksum = parts.checksum ?? ((block: Uint8Array): number => crc32(block));
    const device = new SlotDevice(parts.cacheDevice, parts.geometry, checksum, parts.clock);
    const recovered = await recoverMapping(parts.store, parts.geometry, device, parts.onRollBack);
    if (recovered.tornBlocks > 0) {
      parts.log.warn({ blocks: recovered.tornBlocks }, 'rolled back unflushed blocks that the SSD did not keep');
    }
    const core = new Core(parts, device, recovered);
    core.restoreEntries();
    checkSuspects(recovered.columns, recovered.suspects, (key) => core.table.find(key));
    return core;
  }

  /** An access that no client request stands behind. */
  accessTo(volume: Volume, cause: Cause, key: number, blocks: number): Access {
    const hint = this.hints(volume.id, volume.offsetOf(key));
    return { cause, key, blocks, sequential: false, hint, costs: volume.costs.forPolicy };
  }

  /** Whether all the versions were read. If not, look them up again; a dirty one that is bad throws. */
  async loadOrFail(versions: readonly Version[], into: Uint8Array): Promise<boolean> {
    return this.judgeLoad(versions, await this.ssd.load(versions, into));
  }

  /** The second half of `loadOrFail`, for the hit path, which saves a promise by it. */
  judgeLoad(versions: readonly Version[], undelivered: readonly Version[]): boolean {
    if (undelivered.length === 0) {
      if (this.table.total.lost > 0) this.noteReadable(versions);
      return true;
    }
    const [lost] = this.condemn(undelivered);
    if (!lost) return false;
    const volume = this.table.volumeOf(lost.entry);
    throw new IoError('EIO', `the cache lost the write at byte ${volume?.offsetOf(lost.key)} of ${volume?.name}`);
  }

  /** Deals with versions that `SsdTier.load` did not deliver, and returns those that are lost writes. */
  condemn(undelivered: readonly Version[]): Version[] {
    const bad = undelivered.filter((version) => this.table.isCurrent(version));
    for (const version of bad) this.residency.condemn(version.entry);
    return bad.filter((version) => this.table.is(version.entry, LOST));
  }

  /** A lost block that reads again was the victim of a passing fault. */
  noteReadable(versions: readonly Version[]): void {
    for (const version of versions) {
      const isInside = version.key < (this.table.volumeOf(version.entry)?.endKey ?? 0);
      if (isInside && this.table.isCurrent(version)) this.table.change(version.entry, 0, LOST);
    }
  }

  /** Work between `beginTask` and `endTask` delays `quiet`. */
  beginTask(): void {
    this.tasks++;
  }

  endTask(): void {
    if (--this.tasks === 0 && this.isClosing) for (const wake of this.whenQuiet.splice(0)) wake();
  }

  async asTask<T>(task: () => Promise<T>): Promise<T> {
    this.beginTask();
    try {
      return await task();
    } finally {
      this.endTask();
    }
  }

  /** Tells all work to end, and waits until it has. */
  async quiet(): Promise<void> {
    this.isClosing = true;
    if (this.tasks > 0) await new Promise<void>((resolve) => this.whenQuiet.push(resolve));
  }

  private restoreEntries(): void {
    const { table, residency } = this;
    const { keys, states, slots, entries } = table.columns;
    const { bitmap } = this.ssd.pool;
    // One object for millions of calls.
    const access = {
      cause: 'recovery' as const,
      key: 0,
      blocks: 1,
      sequential: false,
      hint: NO_HINT,
      costs: NOMINAL_COSTS,
    };
    const strays: number[] = [];
    let volume: Volume | undefined;
    for (let entry = 0; entry < entries; entry++) {
      const state = states[entry];
      if ((state & MAPPED) === 0) continue;
      const key = keys[entry];
      bitmap.claim(slots[entry]);
      if (volume?.id !== volumeIdOf(key)) {
        volume = table.volumeOf(entry);
        if (volume) access.costs = volume.costs.forPolicy;
      }
      if (volume && key < volume.endKey) {
        table.restore(entry, state | HELD);
        access.key = key;
        residency.policy.insert(entry, access);
      } else {
        // Of an absent volume, or past the end of one that has shrunk: there is no home to write it to.
        table.restore(entry, state & DIRTY ? state | LOST : state);
        if ((state & DIRTY) === 0) strays.push(entry);
      }
    }
    for (const entry of strays) residency.drop(entry);
  }
}
