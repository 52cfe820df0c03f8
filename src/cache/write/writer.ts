import { DIRTY } from '../../mapping/columns.js';
import { WRITE_BUFFER } from '../../policies/hint.js';
import type { Scheduler } from '../cleaning/cleaners.js';
import type { DirtyLimit } from '../cleaning/dirty-limit.js';
import { hasSectorsBeyond } from '../core/sectors.js';
import type { Uses } from '../parts.js';
import type { WriteLimit } from '../ssd/write-limit.js';
import { HELD, PINNED_ENTRY, UNLOGGED } from '../table/block-table.js';
import type { Piece, Request } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { StagedWrite } from './staged-write.js';
import { trim } from './trim.js';

/** Serves the requests that change a volume. `data` is undefined for zeros. */
export class Writer {
  constructor(
    private readonly parts: Uses<
      'clock' | 'settings' | 'blockBytes' | 'table' | 'ram' | 'ssd' | 'loader' | 'residency'
    >,
    private readonly scheduler: Scheduler,
    private readonly dirtyLimit: DirtyLimit,
    private readonly writeLimit: WriteLimit,
  ) {}

  async write(piece: Piece, data: Uint8Array | undefined): Promise<void> {
    const { parts } = this;
    const { volume } = piece;
    const expectsFlush = volume.commits.noteWrite();
    let mayAbsorb = data !== undefined && this.absorbsWrites(volume);
    if (mayAbsorb && this.dirtyLimit.isThrottling) mayAbsorb = await this.dirtyLimit.throttle(piece);
    const hold = volume.lock(piece.key, piece.blocks);
    let sequence = 0;
    try {
      if (hold.turn) await hold.turn;
      const isWanted = data !== undefined && this.consultPolicy(piece);
      const isAbsorbable = data !== undefined && mayAbsorb && this.absorbsWrites(volume);
      // No policy may make a commit wait for the volume. What it does not want leaves once it is clean.
      if (isAbsorbable && (await this.absorb(isWanted ? piece : piece.withPriority(WRITE_BUFFER), data))) {
        sequence = volume.lastWriteSequence;
        // The syncs then run while the reply and the FLUSH are on their way. The FLUSH sees any error.
        if (expectsFlush) parts.ssd.journal.trusted(sequence).catch(() => {});
      } else {
        const keepsCopy = isWanted && parts.settings.mode === 'write-through' && this.writeLimit.allowsCopies;
        sequence = await this.writeHome(piece, data, keepsCopy);
      }
      if (data) parts.ram.update(piece.key, piece.skipBytes, data);
      else parts.ram.forget(piece.key, piece.key + piece.blocks);
    } catch (error) {
      parts.ram.forget(piece.key, piece.key + piece.blocks);
      throw error;
    } finally {
      volume.unlock(hold);
    }
    this.scheduler.wakeIfPressed();
    await parts.ssd.journal.appended(sequence);
  }

  trim(piece: Piece): Promise<void> {
    return trim(this.parts, piece);
  }

  async flush(volume: Volume, request: Request): Promise<void> {
    const { ssd, clock } = this.parts;
    const waitsForVolume = volume.home.hasUnsyncedWrites;
    volume.commits.beginFlush();
    try {
      await Promise.all([ssd.journal.trusted(volume.lastWriteSequence), volume.home.syncClientWrites()]);
    } finally {
      volume.commits.endFlush();
    }
    request.usedSsd();
    if (waitsForVolume) request.usedVolume(clock.nowMs() - request.issuedMs);
    if (ssd.journal.isFrozen) await this.scheduler.rescueDoubtful(volume);
  }

  private absorbsWrites(volume: Volume): boolean {
    const { settings, ssd } = this.parts;
    return (
      settings.mode === 'write-back' && volume.drains === 0 && ssd.acceptsBlocks && this.writeLimit.allowsWriteBack
    );
  }

  /** Reports the write, and says whether its blocks belong on the SSD. */
  private consultPolicy(piece: Piece): boolean {
    const { table, residency, settings } = this.parts;
    if (settings.mode === 'pass-through') return false;
    residency.policy.observe?.(piece);
    let isResident = false;
    for (let key = piece.key; key < piece.key + piece.blocks; key++) {
      const entry = table.find(key);
      isResident ||= table.is(entry, HELD | PINNED_ENTRY);
      residency.touch(entry, key, piece, false);
    }
    return isResident || residency.admits(piece);
  }

  private async absorb(piece: Piece, data: Uint8Array): Promise<boolean> {
    const staged = new StagedWrite(this.parts, piece, data);
    try {
      if (!(await staged.write(false)) || !staged.map(true)) return false;
      piece.volume.lastWriteSequence = this.parts.ssd.journal.lastSequence;
      piece.request.usedSsd();
      return true;
    } finally {
      staged.finish();
    }
  }

  /** Returns the journal batch that must be appended before the write is acknowledged. */
  private async writeHome(piece: Piece, data: Uint8Array | undefined, keepsCopy: boolean): Promise<number> {
    const { table, clock } = this.parts;
    const { volume } = piece;
    const startMs = clock.nowMs();
    const dirty = this.entriesOf(piece).filter((entry) => table.is(entry, DIRTY));
    try {
      if (dirty.length === 0) {
        await this.overwriteClean(piece, data, keepsCopy);
        return 0;
      }
      // A dirty block that the write covers only in part has sectors that nothing else holds.
      const outliving = dirty.filter((entry) =>
        hasSectorsBeyond(table.columns.gapsOf(entry), piece.gapsIn(table.keys[entry] - piece.key)),
      );
      await this.scheduler.of(volume).cleanNow(outliving.map((entry) => table.keys[entry]));
      return await volume.cleaning.run(() => this.overwriteDirty(piece, data));
    } finally {
      piece.request.usedVolume(clock.nowMs() - startMs);
    }
  }

  private async overwriteClean(piece: Piece, data: Uint8Array | undefined, keepsCopy: boolean): Promise<void> {
    const { ssd } = this.parts;
    const { volume } = piece;
    const canCopy = keepsCopy && data !== undefined && ssd.acceptsBlocks && !volume.home.lostWrites;
    const staged = canCopy ? new StagedWrite(this.parts, piece, data) : undefined;
    const copied = staged?.write(true).catch(() => false);
    let isMapped = false;
    try {
      await this.writeOverUnlogged(piece, data);
      isMapped = (await copied) === true && staged?.map(false) === true;
    } finally {
      if (!isMapped) {
        await copied;
        this.dropUnlogged(piece);
        volume.counters.bypassedBlocks += piece.blocks;
      }
      staged?.finish();
    }
  }

  /** The old dirty copies stay mapped until the volume durably has the new data. */
  private async overwriteDirty(piece: Piece, data: Uint8Array | undefined): Promise<number> {
    const { ssd, residency } = this.parts;
    const { volume } = piece;
    try {
      // Recovery must not fall back from a dirty copy to a clean one that the volume no longer matches.
      await ssd.journal.trusted();
      await this.writeOverUnlogged(piece, data);
      await volume.home.syncClientWrites();
    } finally {
      this.dropUnlogged(piece);
    }
    for (const entry of this.entriesOf(piece)) residency.drop(entry);
    volume.counters.bypassedBlocks += piece.blocks;
    volume.lastWriteSequence = ssd.journal.lastSequence;
    return volume.lastWriteSequence;
  }

  /** The volume's copy may change only once no crash can bring back a clean mapping of it. */
  private async writeOverUnlogged(piece: Piece, data: Uint8Array | undefined): Promise<void> {
    const { ssd, table, settings, clock } = this.parts;
    const { volume } = piece;
    for (const entry of this.entriesOf(piece)) if (!table.is(entry, DIRTY)) ssd.unlog(entry);
    if (settings.mode === 'write-through') {
      const ahead = volume.tails.follow(piece.key, piece.key + piece.blocks, volume.home.syncedMark, clock.nowMs());
      if (ahead) ssd.unlogAhead(volume, ...ahead);
    }
    await ssd.dropped(piece.key, piece.blocks);
    await volume.home.writeThrough(piece.offsetBytes, piece.lengthBytes, data);
  }

  private dropUnlogged(piece: Piece): void {
    const { table, residency } = this.parts;
    for (const entry of this.entriesOf(piece)) if (table.is(entry, UNLOGGED)) residency.drop(entry);
  }

  private entriesOf(piece: Piece): number[] {
    return this.parts.table.entriesOf(piece.key, piece.key + piece.blocks);
  }
}
