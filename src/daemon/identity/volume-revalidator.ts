import { IoError, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { VolumeConfig } from '../../config/schema.js';
import type { ReadableDevice, Revalidator } from '../../devices/revalidator.js';
import { fingerprinting, matchesFingerprints, type ReadFingerprint, whyRejected } from './read-fingerprints.js';
import type { Sample } from './samples.js';
import { findChange } from './volume-identity.js';
import type { VolumeRecord, VolumeRecords } from './volume-records.js';

export const CLEAN_BLOCKS_DIFFER = 'blocks in the cache differ from their copies on it';

/** What a disk must match to be taken for the volume. */
export interface ExpectedIdentity {
  readonly record: VolumeRecord;
  samples(): readonly Sample[];
  /** Absent until the engine has recovered. */
  matchesCleanBlocks?(device: ReadableDevice): Promise<boolean>;
}

/** Puts a volume that comes back to a running daemon through the checks of a start. */
export class VolumeRevalidator implements Revalidator {
  /** This stays set after the volume has been revalidated. */
  hasDisconnected = false;
  private expected?: ExpectedIdentity;
  private disconnectReason?: string;
  private change?: string;

  constructor(
    private readonly volume: Pick<VolumeConfig, 'name' | 'path'>,
    private readonly records: VolumeRecords,
    private readonly log: Log,
  ) {}

  /** From now on, only a device that matches is accepted. */
  expect(expected: ExpectedIdentity): void {
    // An open file stays the same file, and its time changes with every write.
    this.expected = { ...expected, record: { ...expected.record, inode: undefined, modifiedNs: undefined } };
  }

  get alarm(): Alarm | undefined {
    const { name, path } = this.volume;
    if (this.change === undefined) return undefined;
    const message =
      `Volume "${name}", at ${path}, came back as a different disk or has been changed: ${this.change}. It is ` +
      'neither read nor written. Put the right disk back. To go on with this one, detach the volume and restart.';
    return { kind: 'volume_failed', volume: name, message };
  }

  noteDisconnect(reason: string): void {
    if (this.disconnectReason === undefined) {
      this.log.warn(
        { volume: this.volume.name, reason },
        'lost touch with the volume; it is checked before its next use',
      );
    }
    this.disconnectReason = reason;
    this.hasDisconnected = true;
  }

  async revalidate(device: ReadableDevice): Promise<void> {
    const volume = this.volume.name;
    const change = this.expected && (await this.examine(device, this.expected));
    const isNews = change !== this.change;
    this.change = change;
    if (change === undefined) {
      this.disconnectReason = undefined;
      this.log.info({ volume }, 'the volume is back, and is the same disk');
      return;
    }
    if (isNews) this.log.error({ alarm: 'volume_failed', volume, change }, this.alarm?.message ?? change);
    throw new IoError('EIO', `it came back as a different disk or has been changed: ${change}`);
  }

  /** Recognises a disk that was rejected before, which would otherwise pass once the blocks that differ were evicted. */
  whyRejectedBefore(volumeId: number, device: ReadableDevice): Promise<string | undefined> {
    return whyRejected(this.records.rejectedDiskOf(volumeId), device);
  }

  private async examine(device: ReadableDevice, expected: ExpectedIdentity): Promise<string | undefined> {
    const { record } = expected;
    const fingerprints: ReadFingerprint[] = [];
    const fingerprinted = fingerprinting(device, fingerprints);
    const answered = (): ReadFingerprint[] => fingerprints.filter(({ checksum }) => checksum !== null);
    const change =
      (await findChange(record, expected.samples(), this.volume.path, fingerprinted, () => {})) ??
      (await this.whyRejectedBefore(record.id, fingerprinted));
    if (change) return change;
    if ((await expected.matchesCleanBlocks?.(fingerprinted)) === false) {
      await this.records
        .putRejectedDisk(record.id, { change: CLEAN_BLOCKS_DIFFER, impressions: answered() })
        .catch((error) =>
          this.log.warn({ volume: this.volume.name, reason: messageOf(error) }, 'cannot record the rejected disk'),
        );
      return CLEAN_BLOCKS_DIFFER;
    }
    // A bad sector is no evidence either way. But the device may have gone again, and come back as yet another.
    const failed = fingerprints.filter(({ checksum }) => checksum === null);
    if (failed.length > 0 && !(await matchesFingerprints(device, [...failed, ...answered()]))) {
      throw new IoError('EIO', 'it answers only now and then');
    }
    await this.records.putRejectedDisk(record.id, undefined);
    return undefined;
  }
}
