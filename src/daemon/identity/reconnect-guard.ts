import { Mutex } from '../../base/async/mutex.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { newLineage, type VolumeRecords } from './volume-records.js';

const NO_RECONNECT = 'so a device that is still attached will not be reconnected; detach it and attach it again';

/**
 * Keeps a mounted client away from a volume that may have lost its writes. A later engine knows nothing of the loss,
 * so the client's next flush would succeed over older data.
 */
export class ReconnectGuard {
  private readonly failedNames = new Set<string>();
  private readonly dueNames = new Set<string>();
  private readonly saving = new Mutex();

  constructor(
    private readonly records: VolumeRecords,
    private readonly log: Log,
  ) {}

  /** The lineage that clients are told. After a failed sync it is a random one, which no later daemon will match. */
  advertised(name: string): string | undefined {
    return this.failedNames.has(name) ? newLineage() : this.records.find(name)?.lineage;
  }

  noteFailedSync(volume: string): void {
    this.failedNames.add(volume);
    if (!this.records.find(volume)?.mayBeUnsynced) {
      this.log.error({ volume }, 'the volume failed to sync, with no writes at stake; mend it and restart the daemon');
      return;
    }
    this.log.error(
      { volume },
      'a failed sync may have lost writes, so a restart will not reconnect the attached device; stop the database, ' +
        'detach the volume, mend it, restart the daemon and attach it again',
    );
    this.renew(volume).catch((error) => {
      this.log.error({ volume, reason: messageOf(error) }, 'cannot record the failed sync; detach before any restart');
    });
  }

  /** A disk that went away before it was synced may come back without its last writes. */
  async noteUnavailable(volume: string): Promise<void> {
    if (!this.records.find(volume)?.mayBeUnsynced) return;
    this.log.error({ volume }, `the volume went away before it was synced, ${NO_RECONNECT}`);
    await this.renew(volume);
  }

  /** A rollback is usual after a power cut. But the SSD alone may have lost power, while the client kept running. */
  async noteRollBack(volumeId: number): Promise<void> {
    const volume = this.records.all().find(({ id }) => id === volumeId)?.name;
    if (volume === undefined) return;
    this.log.warn({ volume }, `the cache may have lost unflushed writes, ${NO_RECONNECT}`);
    await this.renew(volume);
  }

  /** Resolves once every renewal is durable. One that failed is tried again. */
  saved(): Promise<void> {
    return this.saving.run(async () => {
      for (const name of this.dueNames) {
        await this.records.renewLineage(name);
        this.dueNames.delete(name);
      }
    });
  }

  private renew(name: string): Promise<void> {
    this.dueNames.add(name);
    return this.saved();
  }
}
