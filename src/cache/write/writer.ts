import { panicIfBug } from '../../base/assert.js';
import { DIRTY } from '../../mapping/columns.js';
import { WRITE_BUFFER } from '../../policies/hint.js';
import type { Cleaners } from '../cleaning/cleaners.js';
import type { EngineContext } from '../core/context.js';
import { hasSectorsBeyond } from '../core/sectors.js';
import { IN_POLICY, PINNED_ENTRY, UNJOURNALED } from '../table/entry-state.js';
import type { Request, Subrequest } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { CommitDetector } from './commit-detector.js';
import { StagedWrite, type WriteTargets } from './staged-write.js';
import { trim } from './trim.js';
import { WriteThrottle } from './write-throttle.js';

/** Serves the requests that change one volume. `data` is undefined for a write of zeroes. */
export class Writer {
  readonly commits = new CommitDetector();
  private readonly throttle: WriteThrottle;

  constructor(
    private readonly context: EngineContext,
    private readonly volume: Volume,
    private readonly targets: WriteTargets,
    private readonly cleaners: Cleaners,
  ) {
    this.throttle = new WriteThrottle(context.clock, targets.table, targets.space, cleaners);
  }

  async write(subrequest: Subrequest, data: Uint8Array | undefined): Promise<void> {
    const { volume } = this;
    const { ram, mapping } = this.targets;
    const { key, blocks } = subrequest;
    const expectsFlush = this.commits.noteWrite();
    let mayWriteBack = data !== undefined && this.isWritingBack;
    if (mayWriteBack && this.throttle.isActive) mayWriteBack = await this.throttle.admit(subrequest);
    const lock = volume.lockForWrite(key, blocks);
    let dependsOnRecords = true;
    try {
      if (lock.granted) await lock.granted;
      const isWanted = data !== undefined && this.consultPolicy(subrequest);
      const isForSsd = data !== undefined && mayWriteBack && this.isWritingBack;
      // No policy may make a commit wait for the backing disk. What it does not want is evicted once it is clean.
      const access = isForSsd && !isWanted ? subrequest.withPriority(WRITE_BUFFER) : subrequest;
      if (!isForSsd || !(await this.writeToSsd(access, data, expectsFlush))) {
        dependsOnRecords = await this.writeToBacking(subrequest, data, isWanted);
      }
      if (data) ram.update(key, subrequest.skipBytes, data);
      else ram.invalidate(key, key + blocks);
    } catch (error) {
      panicIfBug(error);
      ram.invalidate(key, key + blocks);
      throw error;
    } finally {
      volume.unlock(lock);
    }
    this.cleaners.wakeIfUnderPressure();
    // The write's records are appended before its reply, so that it survives the daemon's death even unflushed.
    if (dependsOnRecords) await mapping.writesAppended(volume);
  }

  trim(subrequest: Subrequest): Promise<void> {
    return trim(this.context.clock, this.targets, subrequest);
  }

  /** A write is either on the SSD or on the backing disk, so a FLUSH commits the one and syncs the other. */
  async flush(request: Request): Promise<void> {
    const { volume } = this;
    const { mapping } = this.targets;
    const waitsForBacking = volume.backing.hasUnsyncedWrites;
    this.commits.beginFlush();
    try {
      await Promise.all([mapping.commitWrites(volume), volume.backing.syncClientWrites()]);
    } finally {
      this.commits.endFlush();
    }
    request.usedSsd();
    if (waitsForBacking) request.usedVolume(this.context.clock.nowMs() - request.issuedMs);
    if (mapping.ssdSyncFailed) await this.cleaners.cleanBlocksInDoubt(volume);
  }

  /** Whether a write goes to the SSD as dirty blocks, and without being throttled. */
  get writesBackFreely(): boolean {
    return this.isWritingBack && !this.throttle.isActive;
  }

  /** A client's write has just been mapped as dirty blocks. */
  noteWrittenBack(request: Request, expectsFlush: boolean): void {
    const { mapping } = this.targets;
    mapping.noteClientWrite(this.volume);
    request.usedSsd();
    // The commit then runs while the reply and the FLUSH are on their way. The FLUSH sees any error.
    if (expectsFlush) mapping.commitWritesSoon(this.volume);
  }

  private get isWritingBack(): boolean {
    const isDraining = this.cleaners.of(this.volume).isDraining;
    return this.context.settings.mode === 'write-back' && !isDraining && this.targets.ssd.acceptsDirtyBlocks;
  }

  /** Reports the write to the policy, and returns whether its blocks should stay on the SSD. */
  consultPolicy(subrequest: Subrequest): boolean {
    const { table, space } = this.targets;
    if (this.context.settings.mode === 'pass-through') return false;
    space.policy.observe(subrequest);
    let isResident = false;
    for (let key = subrequest.key; key < subrequest.key + subrequest.blocks; key++) {
      const entry = table.find(key);
      isResident ||= table.is(entry, IN_POLICY | PINNED_ENTRY);
      space.noteAccess(entry, key, subrequest, false);
    }
    return isResident || space.admits(subrequest);
  }

  /** Stores the write as dirty blocks. Returns false if the SSD has no room or fails. */
  private async writeToSsd(subrequest: Subrequest, data: Uint8Array, expectsFlush: boolean): Promise<boolean> {
    const staged = new StagedWrite(this.targets, subrequest, data);
    try {
      if (!(await staged.write(false)) || !staged.map(true)) return false;
      this.noteWrittenBack(subrequest.request, expectsFlush);
      return true;
    } finally {
      staged.finish();
    }
  }

  /** Returns whether it replaced dirty blocks, in which case the reply must wait for the records that drop them. */
  private async writeToBacking(
    subrequest: Subrequest,
    data: Uint8Array | undefined,
    isWanted: boolean,
  ): Promise<boolean> {
    const { table } = this.targets;
    const { clock, settings } = this.context;
    const startMs = clock.nowMs();
    const dirty = this.entriesOf(subrequest).filter((entry) => table.is(entry, DIRTY));
    try {
      if (dirty.length === 0) {
        await this.overwriteClean(subrequest, data, isWanted && settings.mode === 'write-through');
        return false;
      }
      // A dirty block that the write covers only in part has sectors that nothing else holds.
      const partlyCovered = dirty.filter((entry) =>
        hasSectorsBeyond(table.columns.gapsOf(entry), subrequest.gapsIn(table.keys[entry] - subrequest.key)),
      );
      await this.cleaners.of(this.volume).cleanNow(partlyCovered.map((entry) => table.keys[entry]));
      await this.volume.cleaningLock.run(() => this.overwriteDirty(subrequest, data));
      return true;
    } finally {
      subrequest.request.usedVolume(clock.nowMs() - startMs);
    }
  }

  /** With `keepsCopy`, the SSD is written at the same time as the backing disk. */
  private async overwriteClean(
    subrequest: Subrequest,
    data: Uint8Array | undefined,
    keepsCopy: boolean,
  ): Promise<void> {
    const { volume, targets } = this;
    const canCopy = keepsCopy && data !== undefined && targets.ssd.acceptsCleanBlocks && !volume.backing.lostWrites;
    const staged = canCopy ? new StagedWrite(targets, subrequest, data) : undefined;
    const copied = staged?.write(true).catch(panicIfBug);
    let isMapped = false;
    try {
      await this.unjournalAndWrite(subrequest, data);
      isMapped = (await copied) === true && staged?.map(false) === true;
    } finally {
      if (!isMapped) {
        await copied;
        this.dropUnjournaled(subrequest);
        volume.counters.bypassedBlocks += subrequest.blocks;
      }
      staged?.finish();
    }
  }

  /** The old dirty copies stay mapped until the backing disk durably has the new data. */
  private async overwriteDirty(subrequest: Subrequest, data: Uint8Array | undefined): Promise<void> {
    const { volume } = this;
    const { mapping, space } = this.targets;
    try {
      // Recovery must not fall back from a dirty copy to a clean one that the backing disk no longer matches.
      await mapping.commit();
      await this.unjournalAndWrite(subrequest, data);
      await volume.backing.syncClientWrites();
    } finally {
      this.dropUnjournaled(subrequest);
    }
    for (const entry of this.entriesOf(subrequest)) space.discard(entry);
    volume.counters.bypassedBlocks += subrequest.blocks;
    mapping.noteClientWrite(volume);
  }

  /** The backing disk's copy may change only once no crash can bring back a clean entry for it. */
  private async unjournalAndWrite(subrequest: Subrequest, data: Uint8Array | undefined): Promise<void> {
    const { volume } = this;
    const { mapping } = this.targets;
    const { settings, clock } = this.context;
    const [key, endKey] = [subrequest.key, subrequest.key + subrequest.blocks];
    mapping.unjournalCleanBlocks(key, endKey);
    if (settings.mode === 'write-through') mapping.followLogTail(volume, key, endKey, clock.nowMs());
    await mapping.dropsSynced(key, subrequest.blocks);
    await volume.backing.writeThrough(subrequest.offsetBytes, subrequest.lengthBytes, data);
  }

  private dropUnjournaled(subrequest: Subrequest): void {
    const { table, space } = this.targets;
    for (const entry of this.entriesOf(subrequest)) if (table.is(entry, UNJOURNALED)) space.drop(entry);
  }

  private entriesOf({ key, blocks }: Subrequest): number[] {
    return this.targets.table.entriesOf(key, key + blocks);
  }
}
