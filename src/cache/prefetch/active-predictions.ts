import type { Uses } from '../parts.js';
import type { Piece } from '../volume/request.js';
import { Follower, type Pace } from './prediction-cursor.js';
import type { Prediction } from './predictor.js';
import type { Ledger } from './prefetched-blocks.js';
import { type Proposals, seeks } from './scheduler.js';

const MAX_FOLLOWERS = 16;
const FORGET_MS = 60_000;
/** A follower that has taken this many steps, the last of them this lately, is one of those that share the room. */
const LONG_STEPS = 32;
const ACTIVE_MS = 5000;
const MIN_BATCH_STEPS = 8;
/** The larger a sorted batch, the shorter each seek. This many keep a disk busy for two to five seconds. */
const MAX_SORTED_STEPS = 1024;
const MAX_PARALLEL_STEPS = 64;
/** Of the RAM tier, for one batch: the last is still in use, and used blocks stay a while. */
const RAM_SHARE = 1 / 4;

function isActive(follower: Follower, nowMs: number): boolean {
  return follower.taken >= LONG_STEPS && nowMs - follower.lastTakenMs < ACTIVE_MS;
}

/** A query ends without a word. One that still runs has had a batch of its own between the last few of another's. */
function sharesRoom(follower: Follower, other: Follower, nowMs: number): boolean {
  return other !== follower && isActive(other, nowMs) && other.ledMs[1] >= follower.ledMs[0];
}

/** The trails that clients are on. The further a client has followed one, the more of it is read ahead. */
export class Followers {
  private all: Follower[] = [];

  constructor(
    private readonly parts: Uses<'log' | 'ram'>,
    private readonly proposals: Proposals,
    private readonly ledger: Ledger,
  ) {}

  /** Returns whether the read is a step of some trail. */
  follow(piece: Piece): boolean {
    const nowMs = piece.request.issuedMs;
    if (this.all.length > 0 && nowMs - this.all[0].lastTakenMs > FORGET_MS) this.all.shift();
    // The latest to move is last.
    const index = this.all.findLastIndex((follower) => follower.take(piece.key, nowMs));
    if (index < 0) return false;
    const [follower] = this.all.splice(index, 1);
    this.all.push(follower);
    if (follower.isDue) void this.lead(follower, piece);
    return true;
  }

  /** The same for a plain hit, which has time for the liveliest trail only. Next time that step may be a miss. */
  followHit(piece: Piece): boolean {
    const follower = this.all.at(-1);
    const nowMs = piece.request.issuedMs;
    if (!follower || !isActive(follower, nowMs) || !follower.take(piece.key, nowMs)) return false;
    if (follower.isDue) void this.lead(follower, piece);
    return true;
  }

  /** `piece` is the read that gave the trail away. */
  start(trail: Prediction, piece: Piece): void {
    const follower = new Follower(trail, piece.request.issuedMs);
    if (this.all.push(follower) > MAX_FOLLOWERS) this.all.shift();
    void this.lead(follower, piece);
  }

  private async lead(follower: Follower, piece: Piece): Promise<void> {
    const { source } = follower.trail;
    const pace = this.paceOf(follower, piece);
    follower.ledMs = [follower.ledMs[1], piece.request.issuedMs];
    if (pace.steps === 0 && follower.taken >= LONG_STEPS) this.ledger.account(piece.volume, source).foresaw();
    try {
      this.proposals.propose(source, await follower.nextBatch(pace, (step) => this.proposals.isWanted(step)));
    } catch (error) {
      this.all = this.all.filter((other) => other !== follower);
      this.parts.log.warn({ err: error, source }, 'gave up reading ahead of a client');
    }
  }

  private paceOf(follower: Follower, { volume, request }: Piece): Pace {
    const sharers = 1 + this.all.filter((other) => sharesRoom(follower, other, request.issuedMs)).length;
    const isSorted = seeks(volume);
    const earned = isSorted
      ? Math.min(follower.taken, MAX_SORTED_STEPS / sharers)
      : Math.min(follower.taken / 2, MAX_PARALLEL_STEPS);
    const affordable = this.ledger.account(volume, follower.trail.source).requests;
    return {
      steps: affordable < MIN_BATCH_STEPS ? 0 : Math.min(Math.max(earned, MIN_BATCH_STEPS), affordable),
      blocks: (this.parts.ram.frames * RAM_SHARE) / sharers,
      // A client waits for nearly all of a sorted batch and then races through it, so an early one would only add waste.
      dueShare: isSorted ? 7 / 8 : 0,
    };
  }
}
