import { SECTOR_BYTES } from '../../base/units.js';
import type { Operation } from '../../cache/volume/request.js';
import type { TracedDisk } from './traced-disk.js';

const QUEUE_EVENTS = ['block_rq_issue', 'block_rq_complete'];
const BIO_EVENTS = ['block_bio_queue', 'block_bio_complete'];
/** Time, event, device, flags, then for a queued request its bytes and command, then `SECTOR + SECTORS`. */
const EVENT_LINE = / (\d+\.\d+): block_(?:rq|bio)_(\w+): \d+,\d+ ([A-Z]+) (?:\d+ )?(?:\([^)]*\) )?(\d+) \+ (\d+)/;
/** A request whose end is not seen by then is taken to have lost that event. */
const LONGEST_REQUEST_MS = 30_000;
/** Flushes have no sectors, so they wait under a key that no sector has. */
const FLUSH_KEY = -1;
/** The kernel keeps a device's minor number in this many bits. */
const MINOR_BITS = 20;

export interface DiskRequest {
  readonly operation: Operation;
  /** From the start of the traced partition or volume. */
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly issuedMs: number;
  /** Undefined if its end was not seen. */
  completedMs: number | undefined;
}

/** The events to switch on for a disk, and the filter that leaves out those of every other disk and partition. */
export function eventsOf(disk: TracedDisk): { events: readonly string[]; filter: string } {
  const [major, minor] = disk.wholeDiskNumber.split(':').map(Number);
  const [first, end] = [disk.startBytes / SECTOR_BYTES, (disk.startBytes + disk.sizeBytes) / SECTOR_BYTES];
  return {
    events: disk.hasRequestQueue ? QUEUE_EVENTS : BIO_EVENTS,
    filter: `dev == ${major * 2 ** MINOR_BITS + minor} && (nr_sector == 0 || (sector >= ${first} && sector < ${end}))`,
  };
}

/** The flags are F for a flush beforehand, the operation, and then modifiers: see blk_fill_rwbs in the kernel. */
function operationOf(flags: string, sectors: number): Operation | undefined {
  if (sectors === 0) return flags.startsWith('F') ? 'flush' : undefined;
  const own = flags.replace(/^F/, '');
  if (own.startsWith('N') || own.startsWith('WZ')) return 'zero';
  return ({ R: 'read', W: 'write', D: 'trim' } as const)[own[0]];
}

/** Pairs the events of a request's start and end. */
export class BlockEventParser {
  /** The time of the latest event. */
  nowMs = 0;
  /** By the sector where they end, which is the one thing that stays the same when the kernel splits a bio. */
  private readonly inFlight = new Map<number, DiskRequest[]>();

  constructor(
    private readonly disk: Pick<TracedDisk, 'startBytes' | 'hasRequestQueue'>,
    private readonly onRequest: (request: DiskRequest) => void,
  ) {}

  parse(line: string): void {
    const match = EVENT_LINE.exec(line);
    if (!match) return;
    const [, seconds, event, flags] = match;
    const [sector, sectors] = [Number(match[4]), Number(match[5])];
    this.nowMs = 1000 * Number(seconds);
    if (event === 'complete') this.complete(flags, sector, sectors);
    else this.issue(flags, sector, sectors);
  }

  /** Hands on the requests that have waited too long for their end, or with `all` every one that is waiting. */
  giveUpWaiting(all = false): void {
    for (const [key, waiting] of this.inFlight) {
      while (waiting.length > 0 && (all || waiting[0].issuedMs < this.nowMs - LONGEST_REQUEST_MS)) {
        this.onRequest(waiting.shift() as DiskRequest);
      }
      if (waiting.length === 0) this.inFlight.delete(key);
    }
  }

  private issue(flags: string, sector: number, sectors: number): void {
    const operation = operationOf(flags, sectors);
    if (operation === undefined) return;
    const key = operation === 'flush' ? FLUSH_KEY : sector + sectors;
    const offsetBytes = operation === 'flush' ? 0 : sector * SECTOR_BYTES - this.disk.startBytes;
    const waiting = this.inFlight.get(key) ?? [];
    // A driver that was too busy for a request has it issued again, and older kernels queue the rest of a split bio again.
    if (operation !== 'flush' && waiting.some((other) => other.operation === operation)) return;
    waiting.push({
      operation,
      offsetBytes,
      lengthBytes: sectors * SECTOR_BYTES,
      issuedMs: this.nowMs,
      completedMs: undefined,
    });
    this.inFlight.set(key, waiting);
  }

  private complete(flags: string, sector: number, sectors: number): void {
    // A queue ends a flush twice, the second time without its F. The device mapper clears the F of a bio.
    if (sectors === 0 && this.disk.hasRequestQueue && !flags.startsWith('F')) return;
    const key = sectors === 0 && !this.inFlight.has(sector) ? FLUSH_KEY : sector + sectors;
    const waiting = this.inFlight.get(key);
    const request = waiting?.shift();
    if (waiting?.length === 0) this.inFlight.delete(key);
    if (!request) return;
    request.completedMs = this.nowMs;
    this.onRequest(request);
  }
}
