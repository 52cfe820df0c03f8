import { IoRequest } from '../../base/io/io-request.js';
import { WRITE_BUFFER } from '../../policies/hint.js';
import type { PlainWrite } from '../ssd/plain-write.js';
import { Request, Subrequest } from '../volume/request.js';
import { mapWrite } from '../write/staged-write.js';
import type { VolumeParts } from './serving-parts.js';

/**
 * Serves a small write-back write that waits for nothing but the SSD and the journal: no lock, throttle, free slot or
 * codec. Its steps and their order are those of `Writer.write`. It returns to `spare` when it is done.
 */
export class ShortWrite {
  private client = new IoRequest();
  private readonly request: Request;
  private readonly subrequest: Subrequest;
  /** The subrequest, with the priority that the policy's verdict gives its blocks. */
  private access: Subrequest;
  private readonly lock = { key: 0, endKey: 0, granted: undefined, grant: undefined };
  private readonly slots: PlainWrite;
  private expectsFlush = false;

  constructor(
    private readonly parts: VolumeParts,
    private readonly spare: ShortWrite[],
  ) {
    this.request = new Request(parts.volume.id, 'write');
    this.access = this.subrequest = new Subrequest(parts.volume, this.request, 'write', 0, 0, parts.context.blockBytes);
    this.slots = parts.ssd.newPlainWrite((isWritten) => this.afterSsd(isWritten));
  }

  /** `client` writes whole blocks. Returns false, having changed nothing, if it is not such a write. */
  tryStart(client: IoRequest, key: number, blocks: number): boolean {
    const { context, volume, tracker, writer } = this.parts;
    const { subrequest, slots, lock } = this;
    if (blocks > context.maxWriteBlocks || !writer.writesBackFreely || !slots.tryAllocate(client.buffer)) return false;
    lock.key = key;
    lock.endKey = key + blocks;
    if (!volume.tryLockForWrite(lock)) {
      slots.finish();
      return false;
    }
    this.client = client;
    tracker.begin(this.request, client.offsetBytes, client.buffer.length);
    subrequest.coverRequest();
    this.expectsFlush = writer.commits.noteWrite();
    this.access = writer.consultPolicy(subrequest) ? subrequest : subrequest.withPriority(WRITE_BUFFER);
    slots.start(subrequest);
    return true;
  }

  private afterSsd(isWritten: boolean): void {
    const { volume, tracker, writer, ram, space, mapping, cleaners } = this.parts;
    const { client, request, subrequest } = this;
    const isMapped = isWritten && mapWrite(this.parts, this.access, this.slots, true);
    if (isMapped) writer.noteWrittenBack(request, this.expectsFlush);
    this.slots.finish();
    space.makeRoom();
    if (isMapped) ram.update(subrequest.key, 0, client.buffer);
    volume.unlock(this.lock);
    if (isMapped) {
      cleaners.wakeIfUnderPressure();
      mapping.whenWritesAppended(volume, this);
    } else {
      // The general path may keep the subrequest beyond the reply, so this object is not used again.
      tracker.endAfter(writer.write(subrequest, client.buffer), request, client);
    }
  }

  /** The write's records are appended before its reply, so that it survives the daemon's death even unflushed. */
  onJournal(error: unknown): void {
    const { client } = this;
    this.parts.tracker.end(this.request, error);
    this.spare.push(this);
    client.complete(error);
  }
}
