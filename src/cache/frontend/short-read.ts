import { IoRequest } from '../../base/io/io-request.js';
import type { SlotRead } from '../ssd/slot-read.js';
import { LOST } from '../table/entry-state.js';
import { Request, Subrequest } from '../volume/request.js';
import type { VolumeParts } from './serving-parts.js';

/** On a longer read, the general path's own cost no longer shows. */
const MOST_BLOCKS = 64;

/**
 * Serves a hit whose blocks are all in RAM, or all in one place on the SSD. It knows nothing of misses or of failures:
 * it refuses the former, and hands the latter to the general path. It returns to `spare` when it is done.
 */
export class ShortRead {
  private client = new IoRequest();
  private readonly request: Request;
  private readonly subrequest: Subrequest;
  private readonly entries = new Int32Array(MOST_BLOCKS);
  private readonly slots: SlotRead;
  private wantsContent = false;

  constructor(
    private readonly parts: VolumeParts,
    private readonly spare: ShortRead[],
  ) {
    this.request = new Request(parts.volume.id, 'read');
    this.subrequest = new Subrequest(parts.volume, this.request, 'read', 0, 0, parts.context.blockBytes);
    this.slots = parts.ssd.newSlotRead((isIntact) => this.afterSsd(isIntact));
  }

  /** `client` asks for whole blocks. Returns false, having changed nothing, if it is not such a hit. */
  tryStart(client: IoRequest, key: number, blocks: number): boolean {
    const { tracker, reader, space, prefetcher } = this.parts;
    const { request, subrequest } = this;
    const tier = this.lookUp(key, blocks);
    if (!tier) return false;
    this.client = client;
    tracker.begin(request, client.offsetBytes, client.buffer.length);
    subrequest.coverRequest();
    if (tier === 'ram') reader.copyFromRam(subrequest, client.buffer);
    space.noteHit(subrequest, this.entries, tier === 'ram');
    prefetcher.noteRead(subrequest, true);
    this.wantsContent = prefetcher.wantsContent(subrequest);
    if (tier === 'ram') this.finish();
    else this.slots.start(client.buffer);
    return true;
  }

  private lookUp(key: number, blocks: number): 'ram' | 'ssd' | undefined {
    const { context, table, ram, ssd } = this.parts;
    if (blocks > MOST_BLOCKS || context.settings.mode === 'pass-through') return undefined;
    let blocksInRam = 0;
    for (let index = 0; index < blocks; index++) {
      const entry = table.find(key + index);
      if (entry < 0 || table.is(entry, LOST)) return undefined;
      this.entries[index] = entry;
      if (ram.find(key + index) >= 0) blocksInRam++;
    }
    if (blocksInRam === blocks) return 'ram';
    if (blocksInRam > 0 || !ssd.servesCleanBlocks) return undefined;
    this.slots.clear();
    for (let index = 0; index < blocks; index++) this.slots.add(this.entries[index]);
    return this.slots.isOneRequest ? 'ssd' : undefined;
  }

  private afterSsd(isIntact: boolean): void {
    const { tracker, reader } = this.parts;
    const { client, request, subrequest, slots } = this;
    client.buffer = slots.into;
    request.usedSsd();
    if (isIntact) {
      reader.promote(subrequest, client.buffer, slots.versions);
      this.finish();
    } else {
      // The general path may keep the subrequest beyond the reply, so this object is not used again.
      tracker.endAfter(reader.readAgain(subrequest, client.buffer), request, client);
    }
  }

  private finish(): void {
    const { client } = this;
    if (this.wantsContent) this.parts.prefetcher.noteContent(this.subrequest, client.buffer);
    this.parts.tracker.end(this.request);
    this.spare.push(this);
    client.complete();
  }
}
