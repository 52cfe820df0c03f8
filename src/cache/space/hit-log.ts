import { type Hint, NO_HINT } from '../../policies/hint.js';
import type { Access, IoCosts, SsdPolicy } from '../../policies/policy.js';

/** Enough to keep the policy's code and tables in the processor's caches, and few enough to delay no request much. */
const BATCH_BLOCKS = 128;

class LoggedHit implements Access {
  readonly cause = 'read';
  key = 0;
  blocks = 0;
  sequential = false;
  hint: Hint = NO_HINT;
  inRam = false;

  constructor(public costs: IoCosts) {}
}

/** Reads that the policy has not heard of yet. It hears of them in order, and before it is asked anything else. */
export class HitLog {
  private readonly hits: LoggedHit[] = [];
  private readonly entries = new Int32Array(BATCH_BLOCKS);
  private hitCount = 0;
  private blockCount = 0;

  constructor(private readonly policy: Required<SsdPolicy>) {}

  /** `entries` has one for each block of the access. The policy tracks them all, and there are no more than a batch. */
  add(access: Access, entries: Int32Array, inRam: boolean): void {
    if (this.blockCount + access.blocks > BATCH_BLOCKS) this.replay();
    this.hits[this.hitCount] ??= new LoggedHit(access.costs);
    const hit = this.hits[this.hitCount++];
    hit.key = access.key;
    hit.blocks = access.blocks;
    hit.sequential = access.sequential;
    hit.hint = access.hint;
    hit.costs = access.costs;
    hit.inRam = inRam;
    for (let index = 0; index < access.blocks; index++) this.entries[this.blockCount++] = entries[index];
  }

  replay(): void {
    for (let index = 0, at = 0; index < this.hitCount; index++) {
      const hit = this.hits[index];
      this.policy.observe(hit);
      for (let left = hit.blocks; left > 0; left--) this.policy.hit(this.entries[at++], hit, hit.inRam);
    }
    this.hitCount = this.blockCount = 0;
  }
}
