import { Clic } from './clic.js';
import { DISTANCE_BUCKETS, type HintSetStatistics } from './shared/hint-sets.js';

/** Liu's DP-CLIC: CLIC with a priority that changes as a block waits, so that an overdue block makes way. */
export class DpClic extends Clic {
  /** Equations 4.2 to 4.6, with distances counted in buckets. */
  protected override curve({ requests, readsByDistance, writesByDistance }: HintSetStatistics): Float64Array {
    const curve = new Float64Array(DISTANCE_BUCKETS);
    const rereferences = readsByDistance.map((reads, bucket) => reads + writesByDistance[bucket]);
    // A window also sees re-references to the requests of the one before.
    let waiting = Math.max(
      requests,
      rereferences.reduce((sum, count) => sum + count),
    );
    for (let waited = 0; waited < DISTANCE_BUCKETS && waiting > 0; waited++) {
      for (let bucket = waited; bucket < DISTANCE_BUCKETS; bucket++) {
        curve[waited] += readsByDistance[bucket] / waiting / (bucket - waited + 0.5);
      }
      waiting -= rereferences[waited];
    }
    return curve;
  }
}
