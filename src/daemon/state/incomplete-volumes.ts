import { UserError } from '../../base/errors.js';
import type { ReplayedLog } from '../../mapping/log-replay.js';
import { type Metadata, readRecord, writeRecord } from '../identity/metadata.js';

const KEY = 'incomplete_volumes';

/** Why the list of a volume's lost writes cannot be relied on. */
export function incompleteListWarning(name: string): string {
  return `The list for "${name}" may be incomplete: the newest part of the cache's journal is lost, and with it the record of any writes flushed in the last second or so before the crash.`;
}

export function incompleteVolumeRefusal(name: string): UserError {
  return new UserError(
    `Volume "${name}" may lack flushed writes that nothing lists. The newest part of the cache's journal is on an ` +
      'SSD that is missing, unreadable or damaged, and the copy in state_dir did not survive the crash whole.',
    'If the SSD can come back, check cache.path, mend it and start again: then nothing is lost. Otherwise see ' +
      `docs/recovery.md#writes-are-lost, and go on without those writes with \`thermocline discard ${name}\`.`,
  );
}

/**
 * The volumes that may lack flushed writes because the end of the journal is lost. Each is refused until an operator
 * has run `discard` on it. The first `discard` gives the journal's end up for all, so the others are then stored.
 */
export class IncompleteVolumes {
  /** The journal's end may still come back, so the mapping is open for looking only. */
  isInspecting = false;
  private readonly ids: Set<number>;

  constructor(private readonly store: Metadata) {
    this.ids = new Set(store.metadata(KEY) === undefined ? [] : readRecord<number[]>(store, KEY));
  }

  has(volumeId: number): boolean {
    return this.ids.has(volumeId);
  }

  add({ doubtfulVolumeIds }: ReplayedLog): void {
    for (const id of doubtfulVolumeIds) this.ids.add(id);
  }

  /** Answers recovery. `discardedId` is the volume whose lost writes an operator is giving up, if any. */
  async decide(replayed: ReplayedLog, discardedId: number | undefined): Promise<'inspect' | 'give up'> {
    this.add(replayed);
    this.isInspecting = discardedId === undefined || !this.has(discardedId);
    if (this.isInspecting) return 'inspect';
    await writeRecord(this.store, KEY, [...this.ids]);
    return 'give up';
  }

  /** For a command that would change the mapping. */
  requireWritable(volumes: readonly { id: number; name: string }[]): void {
    if (this.isInspecting) throw this.findRefusal(volumes);
  }

  findRefusal(volumes: readonly { id: number; name: string }[]): UserError | undefined {
    const volume = volumes.find(({ id }) => this.has(id));
    return volume && incompleteVolumeRefusal(volume.name);
  }

  async remove(volumeId: number): Promise<void> {
    if (!this.ids.delete(volumeId)) return;
    await (this.ids.size > 0 ? writeRecord(this.store, KEY, [...this.ids]) : this.store.setMetadata(KEY, undefined));
  }
}
