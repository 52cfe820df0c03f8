import type { Hint } from '../../policies/hint.js';
import type { Access, IoCosts } from '../../policies/policy.js';
import { gapsAround } from '../core/sectors.js';
import type { Volume } from './volume.js';

export type Operation = 'read' | 'write' | 'flush' | 'trim' | 'zero';

/** The slowest place that a request had to wait for. */
export type Tier = 'ram' | 'ssd' | 'volume';

/** A finished client request. */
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
    readonly offsetBytes: number,
    readonly lengthBytes: number,
    readonly issuedMs: number,
    readonly hint: Hint,
  ) {}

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
  readonly key: number;
  readonly blocks: number;
  /** From the start of the first block to the subrequest's first byte. */
  readonly skipBytes: number;
  readonly sequential: boolean;
  readonly costs: IoCosts;

  constructor(
    readonly volume: Volume,
    readonly request: Request,
    readonly cause: 'read' | 'write',
    readonly offsetBytes: number,
    readonly lengthBytes: number,
    readonly blockBytes: number,
    readonly hint: Hint = request.hint,
  ) {
    this.key = volume.keyAt(offsetBytes);
    this.skipBytes = offsetBytes - volume.offsetOf(this.key);
    this.blocks = Math.ceil((this.skipBytes + lengthBytes) / blockBytes);
    this.sequential = request.streamBytes > 0;
    this.costs = volume.costs.forPolicy;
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
