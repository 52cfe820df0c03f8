import type { Operation, RequestEvent, Tier } from '../../cache/volume/request.js';
import { LATENCY_BUCKETS, latencyBucket } from './latency.js';

export const OPERATIONS: readonly Operation[] = ['read', 'write', 'flush', 'trim', 'zero'];
const TIERS: readonly Tier[] = ['ram', 'ssd', 'volume'];

// A row holds the latency buckets and then these.
const TOTAL_MS = LATENCY_BUCKETS;
const VOLUME_MS = LATENCY_BUCKETS + 1;
const BYTES = LATENCY_BUCKETS + 2;
const ERRORS = LATENCY_BUCKETS + 3;
const ROW_LENGTH = LATENCY_BUCKETS + 4;

/** The finished requests of one volume, operation and tier. `GET /v1/requests` returns these. */
export interface RequestSeries {
  readonly volume: string;
  readonly operation: Operation;
  readonly tier: Tier;
  /** Each latency bucket's own count. */
  readonly counts: readonly number[];
  readonly total_ms: number;
  readonly volume_ms: number;
  readonly bytes: number;
  readonly errors: number;
}

function rowOf(operation: Operation, tier: Tier): number {
  // Comparing interned strings is a pointer test, and reads and writes come first.
  const operationIndex = operation === 'read' ? 0 : operation === 'write' ? 1 : OPERATIONS.indexOf(operation);
  return (operationIndex * TIERS.length + (tier === 'ram' ? 0 : tier === 'ssd' ? 1 : 2)) * ROW_LENGTH;
}

/** Tallies requests in typed arrays: prom-client's own histogram would build a label string for each. */
export class RequestRecorder {
  private readonly tallies: Float64Array[] = [];

  constructor(private readonly volumes: readonly { readonly id: number; readonly name: string }[]) {
    for (const { id } of volumes) this.tallies[id] = new Float64Array(OPERATIONS.length * TIERS.length * ROW_LENGTH);
  }

  readonly record = (event: RequestEvent): void => {
    const tally = this.tallies[event.volumeId];
    const row = rowOf(event.operation, event.tier);
    const latencyMs = event.completedMs - event.issuedMs;
    tally[row + latencyBucket(latencyMs)]++;
    tally[row + TOTAL_MS] += latencyMs;
    tally[row + VOLUME_MS] += event.volumeMs;
    if (event.failed) tally[row + ERRORS]++;
    else tally[row + BYTES] += event.lengthBytes;
  };

  /** Leaves out the combinations that have not occurred. */
  series(): RequestSeries[] {
    const all = this.volumes.flatMap(({ id, name }) =>
      OPERATIONS.flatMap((operation) =>
        TIERS.map((tier): RequestSeries => {
          const row = this.tallies[id].subarray(rowOf(operation, tier));
          return {
            volume: name,
            operation,
            tier,
            counts: Array.from(row.subarray(0, LATENCY_BUCKETS)),
            total_ms: row[TOTAL_MS],
            volume_ms: row[VOLUME_MS],
            bytes: row[BYTES],
            errors: row[ERRORS],
          };
        }),
      ),
    );
    return all.filter(({ counts }) => counts.some((count) => count > 0));
  }
}
