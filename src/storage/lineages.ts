import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { newLineage, type VolumeRecords } from './volume-records.js';

/**
 * Keeps a mounted client away from a volume that may have lost its writes. The engine fails every flush of such a
 * volume, but the next engine would not, and the client's flush would then succeed over older data.
 */
export class Lineages {
  private readonly failedNames = new Set<string>();
  private readonly dueNames = new Set<string>();
  private saving = Promise.resolve();

  constructor(
    private readonly records: VolumeRecords,
    private readonly log: Log,
  ) {}

  /** What clients are told. No later daemon repeats what is said of a volume whose sync has failed. */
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
    this.dueNames.add(volume);
    this.saved().catch((error) => {
      this.log.error({ volume, reason: messageOf(error) }, 'cannot record the failed sync; detach before any restart');
    });
  }

  /** Resolves once every renewal is durable. One that failed is tried again. */
  saved(): Promise<void> {
    const renewed = this.saving.then(async () => {
      for (const name of this.dueNames) {
        await this.records.renewLineage(name);
        this.dueNames.delete(name);
      }
    });
    this.saving = renewed.catch(() => {});
    return renewed;
  }
}
