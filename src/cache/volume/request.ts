import { type Hint, NO_HINT } from '../../policies/hint.js';
import type { Access, IoCosts } from '../../policies/policy.js';
import { gapsAround } from '../core/sectors.js';
import type { Volume } from './volume.js';

export type Operation = 'read' | 'write' | 'flush' | 'trim' | 'zero';

/** The slowest place that a request had to wait for. */
export type Tier = 'ram' | 'ssd' | 'volume';

/** A finished client request. The object is used again, so a listener copies what it wants to keep. */
export interface RequestEvent {
  readonly volumeId: number;
  readonly operation: Operation;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly issuedMs: number;
  readonly completedMs: number;
  readonly hint: Hint;
  readonly tier: Tier;
  /** The part of its time spent waiting for the volume. */
  readonly volumeMs: number;
  readonly failed: boolean;
}

/** A client's request while it runs. */
export class Request implements RequestEvent {
  offsetBytes = 0;
  lengthBytes = 0;
  issuedMs = 0;
  hint = NO_HINT;
  completedMs = 0;
  tier: Tier = 'ram';
  volumeMs = 0;
  failed = false;
  /** How far its sequential stream has run; 0 if it is random. */
  streamBytes = 0;
  /** For a sequential read, how many streams the volume is serving. */
  concurrentStreams = 0;

  constructor(
    readonly volumeId: number,
    readonly operation: Operation,
  ) {}

  reset(offsetBytes: number, lengthBytes: number, issuedMs: number, hint: Hint): void {
    this.offsetBytes = offsetBytes;
    this.lengthBytes = lengthBytes;
    this.issuedMs = issuedMs;
    this.hint = hint;
    this.tier = 'ram';
    this.volumeMs = this.streamBytes = this.concurrentStreams = 0;
  }

  usedSsd(): void {
    if (this.tier === 'ram') this.tier = 'ssd';
  }

  usedVolume(waitedMs: number): void {
    this.tier = 'volume';
    this.volumeMs += waitedMs;
  }
}

/** A request, or one part of a large request, with the blocks that it touches. */
export class Subrequest implements Access {
  key = 0;
  blocks = 0;
  /** From the start of the first block to the subrequest's first byte. */
  skipBytes = 0;
  sequential = false;
  costs: IoCosts;

  constructor(
    readonly volume: Volume,
    readonly request: Request,
    readonly cause: 'read' | 'write',
    public offsetBytes: number,
    public lengthBytes: number,
    readonly blockBytes: number,
    public hint: Hint = request.hint,
  ) {
    this.costs = volume.costs.forPolicy;
    this.findBlocks();
  }

  /** Makes it the whole of its request, which a short path has just reset. */
  coverRequest(): void {
    this.offsetBytes = this.request.offsetBytes;
    this.lengthBytes = this.request.lengthBytes;
    this.hint = this.request.hint;
    this.costs = this.volume.costs.forPolicy;
    this.findBlocks();
  }

  get isAligned(): boolean {
    return this.lengthBytes === this.blocks * this.blockBytes;
  }

  withPriority(priority: number): Subrequest {
    const { volume, request, cause, offsetBytes, lengthBytes, blockBytes } = this;
    return new Subrequest(volume, request, cause, offsetBytes, lengthBytes, blockBytes, { ...this.hint, priority });
  }

  /** The sectors of its `index`th block that the subrequest leaves out. */
  gapsIn(index: number): bigint {
    const startBytes = this.skipBytes - index * this.blockBytes;
    return gapsAround(startBytes, startBytes + this.lengthBytes, this.blockBytes);
  }

  private findBlocks(): void {
    this.key = this.volume.keyAt(this.offsetBytes);
    this.skipBytes = this.offsetBytes - this.volume.offsetOf(this.key);
    this.blocks = Math.ceil((this.skipBytes + this.lengthBytes) / this.blockBytes);
    this.sequential = this.request.streamBytes > 0;
  }
}

/** The same access, for some of its blocks. */
export function narrow(access: Access, key: number, blocks: number): Access {
  if (key === access.key && blocks === access.blocks) return access;
  return { cause: access.cause, key, blocks, sequential: access.sequential, hint: access.hint, costs: access.costs };
}

/** Visits the longest runs of wanted keys, cut at `maxBlocks`. */
export function forEachRun(
  key: number,
  endKey: number,
  maxBlocks: number,
  isWanted: (key: number) => boolean,
  visit: (key: number, blocks: number) => void,
): void {
  let blocks = 0;
  for (let next = key; next < endKey; next++) {
    if (isWanted(next)) {
      if (++blocks < maxBlocks && next + 1 < endKey) continue;
      visit(next + 1 - blocks, blocks);
    } else if (blocks > 0) {
      visit(next - blocks, blocks);
    }
    blocks = 0;
  }
}
