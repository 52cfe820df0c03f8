import { IoRequest } from '../../base/io/io-request.js';
import { Request } from '../volume/request.js';
import type { VolumeParts } from './serving-parts.js';

/**
 * Serves a FLUSH that waits only for a commit of the journal, because the backing disk has nothing unsynced. It
 * returns to `spare` when it is done.
 */
export class ShortFlush {
  private client = new IoRequest();
  private readonly request: Request;

  constructor(
    private readonly parts: VolumeParts,
    private readonly spare: ShortFlush[],
  ) {
    this.request = new Request(parts.volume.id, 'flush');
  }

  start(client: IoRequest): void {
    const { volume, tracker, writer, mapping } = this.parts;
    this.client = client;
    tracker.begin(this.request, 0, 0);
    writer.commits.beginFlush();
    mapping.whenWritesCommitted(volume, this);
  }

  onJournal(error: unknown): void {
    const { volume, tracker, writer, mapping, cleaners } = this.parts;
    const { client, request } = this;
    writer.commits.endFlush();
    request.usedSsd();
    if (error === undefined && mapping.ssdSyncFailed) {
      tracker.endAfter(cleaners.cleanBlocksInDoubt(volume), request, client);
      return;
    }
    tracker.end(request, error);
    this.spare.push(this);
    client.complete(error);
  }
}
