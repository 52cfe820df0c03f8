import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KINDS, WRITE_TYPES } from '../hint.js';
import type { Access } from '../policy.js';

/** How many values each hint type has. A hint set is one number, with a digit for each type. */
const RADIXES = [4, WRITE_TYPES.length, KINDS.length, 16, MAX_VOLUMES, 2 ** 20];
const PLACE_VALUES = RADIXES.map((_, type) => RADIXES.slice(0, type).reduce((place, radix) => place * radix, 1));

export const ALL_HINT_TYPES: readonly number[] = RADIXES.map((_, type) => type);
export const DISTANCE_BUCKETS = 32;

export function hintSetOf({ cause, sequential, hint, key }: Access): number {
  return (
    (cause === 'write' ? 2 : 0) +
    (sequential ? 1 : 0) +
    WRITE_TYPES.indexOf(hint.writeType) * PLACE_VALUES[1] +
    KINDS.indexOf(hint.kind) * PLACE_VALUES[2] +
    hint.priority * PLACE_VALUES[3] +
    volumeIdOf(key) * PLACE_VALUES[4] +
    hint.objectId * PLACE_VALUES[5]
  );
}

/** The hint set with every type but these blanked. */
export function project(hintSet: number, types: readonly number[]): number {
  if (types === ALL_HINT_TYPES) return hintSet;
  let projected = 0;
  for (const type of types)
    projected += (Math.floor(hintSet / PLACE_VALUES[type]) % RADIXES[type]) * PLACE_VALUES[type];
  return projected;
}

/** Liu's N, N_r and N_r times D, for a hint set or a partition of them. */
export interface Rereferences {
  requests: number;
  reads: number;
  readDistanceSum: number;
}

export interface HintSetStatistics extends Rereferences {
  /** Space-Saving's bound on the requests that came before the set was tracked. */
  readonly missedRequests: number;
  readonly readsByDistance: Float64Array;
  readonly writesByDistance: Float64Array;
}

/** Equation 3.2: the share of requests that a read follows, over the mean wait for it. */
export function staticPriority({ requests, reads, readDistanceSum }: Rereferences): number {
  return reads === 0 ? 0 : reads / Math.max(requests, reads) / (readDistanceSum / reads);
}

/** One window's statistics for the k most frequent hint sets, found by Space-Saving (section 3.3.1). */
export class TopHintSets {
  readonly sets = new Map<number, HintSetStatistics>();
  /** More than k sets were seen. */
  overflowed = false;

  constructor(
    private readonly k: number,
    readonly types: readonly number[],
  ) {}

  countRequest(hintSet: number): void {
    const set = project(hintSet, this.types);
    (this.sets.get(set) ?? this.track(set)).requests++;
  }

  countRereference(hintSet: number, isRead: boolean, distance: number, bucket: number): void {
    const statistics = this.sets.get(project(hintSet, this.types));
    if (!statistics) return;
    (isRead ? statistics.readsByDistance : statistics.writesByDistance)[bucket]++;
    if (!isRead) return;
    statistics.reads++;
    statistics.readDistanceSum += distance;
  }

  private track(set: number): HintSetStatistics {
    const statistics = {
      requests: 0,
      reads: 0,
      readDistanceSum: 0,
      missedRequests: this.sets.size < this.k ? 0 : this.dropRarest(),
      readsByDistance: new Float64Array(DISTANCE_BUCKETS),
      writesByDistance: new Float64Array(DISTANCE_BUCKETS),
    };
    this.sets.set(set, statistics);
    return statistics;
  }

  /** Returns the dropped set's estimated frequency. */
  private dropRarest(): number {
    let rarest = 0;
    let fewest = Infinity;
    for (const [set, { requests, missedRequests }] of this.sets) {
      if (requests + missedRequests >= fewest) continue;
      rarest = set;
      fewest = requests + missedRequests;
    }
    this.sets.delete(rarest);
    this.overflowed = true;
    return fewest;
  }
}

/** Equations 5.1 to 5.7, with N_r(P) as the divisor of 5.4: the error in priority from knowing only this hint type. */
export function impurity(sample: ReadonlyMap<number, Rereferences>, type: number): number {
  const partitions = new Map<number, Rereferences[]>();
  for (const [set, statistics] of sample) {
    const value = project(set, [type]);
    partitions.set(value, [...(partitions.get(value) ?? []), statistics]);
  }
  let error = 0;
  let requests = 0;
  for (const members of partitions.values()) {
    const sum = (field: keyof Rereferences): number => members.reduce((total, member) => total + member[field], 0);
    const whole = { requests: sum('requests'), reads: sum('reads'), readDistanceSum: sum('readDistanceSum') };
    for (const member of members) error += member.requests * (staticPriority(whole) - staticPriority(member)) ** 2;
    requests += whole.requests;
  }
  return error / requests;
}

/** The `count` hint types that best predict priority. */
export function purestHintTypes(sample: ReadonlyMap<number, Rereferences>, count: number): number[] {
  const impurities = ALL_HINT_TYPES.map((type) => impurity(sample, type));
  return ALL_HINT_TYPES.toSorted((one, other) => impurities[one] - impurities[other]).slice(0, count);
}
