import { randomBytes } from 'node:crypto';
import { Mutex } from '../../base/async/mutex.js';
import { UserError } from '../../base/errors.js';
import { MAX_VOLUMES } from '../../base/io/block-key.js';
import { encodeRecord, type Metadata, readRecord, writeRecord } from './metadata.js';
import type { RejectedDisk } from './read-fingerprints.js';
import type { Sample } from './samples.js';

const VOLUMES_KEY = 'volumes';

/** What the mapping remembers of a volume. Its path is left out, because paths change. */
export interface VolumeRecord {
  readonly id: number;
  readonly name: string;
  /** A generation id. It changes when the content does other than through a client, so that a mounted client can tell. */
  readonly lineage: string;
  readonly sizeBytes: number;
  /** The sectors that clients are shown. Partition tables and filesystems come to depend on it. */
  readonly sectorBytes?: number;
  readonly hardwareId?: string;
  readonly inode?: string;
  /** A file's mtime. It is kept only from a clean stop to the next start. */
  readonly modifiedNs?: string;
  /** Its ctime, kept for as long, which no program can set back. */
  readonly changedNs?: string;
  /** It may hold acknowledged writes that are not durable. It is set from a writable start to the next clean stop. */
  readonly mayBeUnsynced?: boolean;
  /** What happened to its file while it was in use, such as "deleted". Held until an operator accepts the volume. */
  readonly fileFault?: string;
}

export function newLineage(): string {
  return randomBytes(8).toString('hex');
}

function samplesKey(volumeId: number): string {
  return `samples.${volumeId}`;
}

function rejectedDiskKey(volumeId: number): string {
  // The name is part of the stored format.
  return `stranger.${volumeId}`;
}

/** All that a new mapping is told of a volume. Without samples, they are taken when the cache first opens. */
export interface KnownVolume extends VolumeRecord {
  readonly samples?: readonly Sample[];
  /** The disk that was last rejected in its place. The name is part of the format of replacement.json. */
  readonly stranger?: RejectedDisk;
}

export function initialVolumeRecords(volumes: readonly KnownVolume[]): Record<string, string> {
  const entries: [string, unknown][] = [];
  const records = volumes.map(({ samples = [], stranger, ...record }) => {
    entries.push([samplesKey(record.id), samples]);
    if (stranger) entries.push([rejectedDiskKey(record.id), stranger]);
    return record;
  });
  entries.push([VOLUMES_KEY, records]);
  return Object.fromEntries(entries.map(([key, value]) => [key, encodeRecord(key, value)]));
}

/** The volumes that the mapping knows, by name. */
export class VolumeRecords {
  private records: readonly VolumeRecord[];
  private readonly saving = new Mutex();
  private readonly claimedIds = new Set<number>();

  constructor(private readonly store: Metadata) {
    this.records = readRecord(store, VOLUMES_KEY);
  }

  all(): readonly VolumeRecord[] {
    return this.records;
  }

  find(name: string): VolumeRecord | undefined {
    return this.records.find((record) => record.name === name);
  }

  /** An id for a new volume. */
  claimId(): number {
    for (let id = 0; id < MAX_VOLUMES; id++) {
      if (this.claimedIds.has(id) || this.records.some((record) => record.id === id)) continue;
      this.claimedIds.add(id);
      return id;
    }
    throw new UserError(
      `This cache already knows ${MAX_VOLUMES} volumes.`,
      'Remove the old ones from the configuration and run `thermocline drain`, then add the new ones.',
    );
  }

  put(record: VolumeRecord): Promise<void> {
    return this.save((records) =>
      [...records.filter(({ id }) => id !== record.id), record].sort((a, b) => a.id - b.id),
    );
  }

  update(name: string, changes: Partial<VolumeRecord>): Promise<void> {
    return this.save((records) => records.map((record) => (record.name === name ? { ...record, ...changes } : record)));
  }

  renewLineage(name: string): Promise<void> {
    return this.update(name, { lineage: newLineage() });
  }

  /** Call this only once none of its blocks is in the mapping, because the id will be used again. */
  async remove({ id }: VolumeRecord): Promise<void> {
    await this.save((records) => records.filter((record) => record.id !== id));
    await this.store.setMetadata(samplesKey(id), undefined);
    await this.putRejectedDisk(id, undefined);
  }

  samplesOf(volumeId: number): Sample[] {
    return readRecord(this.store, samplesKey(volumeId));
  }

  putSamples(volumeId: number, samples: readonly Sample[]): Promise<void> {
    return writeRecord(this.store, samplesKey(volumeId), samples);
  }

  /** The disk that was last rejected in the volume's place. It is kept until a disk is accepted. */
  rejectedDiskOf(volumeId: number): RejectedDisk | undefined {
    const key = rejectedDiskKey(volumeId);
    return this.store.metadata(key) === undefined ? undefined : readRecord(this.store, key);
  }

  async putRejectedDisk(volumeId: number, rejected: RejectedDisk | undefined): Promise<void> {
    const key = rejectedDiskKey(volumeId);
    if (rejected) await writeRecord(this.store, key, rejected);
    else if (this.store.metadata(key) !== undefined) await this.store.setMetadata(key, undefined);
  }

  private save(change: (records: readonly VolumeRecord[]) => readonly VolumeRecord[]): Promise<void> {
    return this.saving.run(async () => {
      const records = change(this.records);
      if (JSON.stringify(records) !== JSON.stringify(this.records)) await writeRecord(this.store, VOLUMES_KEY, records);
      this.records = records;
    });
  }
}
