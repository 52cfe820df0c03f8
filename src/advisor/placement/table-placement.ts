import { type DeviceProfile, requestMs } from '../../devices/model/profile.js';
import type { Kind } from '../../policies/hint.js';
import type { Part, WorkloadSurvey } from '../workload/survey.js';
import { cheapestPlacement } from './dot.js';
import { fastestPlacement } from './mosaic.js';
import type { Choice, Placement, PlacementProblem } from './placement.js';
import { type Rules, recordedAction } from './rules.js';

const MOST_PLACED_OBJECTS = 16;
const LARGEST_PIN_LIMIT = 0.9;
/** The periods of the placement problem. Each quarter of the trace stands for one of Mosaic's table scans. */
const QUARTERS = 4;
/** How much of an object may be on the SSD, hottest blocks first: none is a bypass and all is a pin. */
const RESIDENT_SHARES = [0, 0.05, 0.15, 0.3, 0.5, 0.75, 1];
/** Logs and temporary files keep their priorities: those buy short commits, which the model does not see. */
const PLACED_KINDS: readonly Kind[] = ['table', 'index', 'toast', 'catalogue', 'undo', 'unknown'];

/** What the optimisers make of a trace's objects. */
export interface TablePlan {
  readonly pinned: readonly Part[];
  readonly bypassed: readonly Part[];
  readonly neededBytes: number;
  /** As the optimiser's model has it, not the simulator. */
  readonly timeMs: number;
}

function bytesOf(parts: readonly Part[]): number {
  return parts.reduce((sum, { touchedBytes }) => sum + touchedBytes, 0);
}

function periodShares({ stream }: Part): number[] {
  const shares = new Array<number>(QUARTERS).fill(0);
  stream.slots.forEach((requests, slot) => {
    shares[Math.floor((slot / stream.slots.length) * QUARTERS)] += requests / Math.max(1, stream.requests);
  });
  return shares;
}

/** The choices for parts that are placed as one. Device 0 is the SSD, and the volumes follow. */
function choicesFor(survey: WorkloadSurvey, members: readonly Part[], ssd: DeviceProfile): Choice[] {
  const { blocks } = survey;
  const entries = members.flatMap((part) => part.entries);
  const hottestFirst = Float32Array.from(entries, (entry) => blocks.savedMs[entry])
    .sort()
    .reverse();
  const diskMs = members.reduce((sum, { stream }) => sum + stream.diskMs, 0);
  const timings = members.map(periodShares);
  return RESIDENT_SHARES.map((share) => {
    const resident = hottestFirst.subarray(0, Math.ceil(share * hottestFirst.length));
    const savedShare = Math.min(1, (blocks.weight * resident.reduce((sum, ms) => sum + ms, 0)) / (diskMs || 1));
    const busyMs = Array.from({ length: QUARTERS }, () => new Array<number>(1 + survey.volumes.length).fill(0));
    members.forEach(({ stream, volume }, member) => {
      const ssdMs = stream.requests * requestMs(ssd, 'random_read', stream.meanRequestBytes);
      timings[member].forEach((periodShare, period) => {
        busyMs[period][0] += periodShare * savedShare * ssdMs;
        busyMs[period][1 + volume] += periodShare * (1 - savedShare) * stream.diskMs;
      });
    });
    return { cost: blocks.bytesOf(resident.length), busyMs };
  });
}

/** The busiest objects, and all else as one more, competing for bytes of SSD. */
export class TablePlacement {
  private readonly placed: readonly Part[];
  private readonly problem: PlacementProblem;

  constructor(survey: WorkloadSurvey, ssd: DeviceProfile) {
    this.placed = survey.parts
      .filter(({ name, kind, entries }) => name !== undefined && PLACED_KINDS.includes(kind) && entries.length > 0)
      .sort((a, b) => b.stream.diskMs - a.stream.diskMs)
      .slice(0, MOST_PLACED_OBJECTS);
    const rest = survey.parts.filter((part) => !this.placed.includes(part));
    const groups = this.placed.length === 0 ? [] : [...this.placed.map((part) => [part]), rest];
    this.problem = groups.map((members) => choicesFor(survey, members, ssd));
  }

  /** The fastest plan that fits, found by Mosaic's method. */
  async fastest(cacheBytes: number): Promise<TablePlan | undefined> {
    return this.layoutOf(await fastestPlacement(this.problem, cacheBytes));
  }

  /** The smallest plan that is fast enough, found by DOT's method. */
  smallest(maxTimeMs: number, maxBytes: number): TablePlan | undefined {
    return this.layoutOf(cheapestPlacement(this.problem, { maxTimeMs, maxCost: maxBytes }));
  }

  private layoutOf(placement: Placement | undefined): TablePlan | undefined {
    if (!placement) return undefined;
    const having = (share: number): Part[] =>
      this.placed.filter((_, object) => RESIDENT_SHARES[placement.choices[object]] === share);
    const pinned = having(1);
    const neededBytes = Math.max(placement.cost, bytesOf(pinned) / LARGEST_PIN_LIMIT);
    return { pinned, bypassed: having(0), neededBytes, timeMs: placement.timeMs };
  }

  /** The rules that bring a layout about in a cache of this size; undefined if it needs none. */
  rulesFor({ pinned, bypassed }: TablePlan, cacheBytes: number, pinLimit: number): Rules | undefined {
    const released = this.placed.filter(
      (part) => recordedAction(part.priority) !== 'cache' && !pinned.includes(part) && !bypassed.includes(part),
    );
    if (pinned.length + bypassed.length + released.length === 0) return undefined;
    const names = (parts: readonly Part[]): string[] => parts.map(({ name }) => name as string);
    // In steps of 5%, with one to spare.
    const needed = Math.min(LARGEST_PIN_LIMIT, Math.ceil((20 * bytesOf(pinned)) / cacheBytes + 1) / 20);
    return {
      actions: { pin: names(pinned), cache: names(released), bypass: names(bypassed) },
      pinLimit: pinned.length > 0 ? Math.max(pinLimit, needed) : pinLimit,
    };
  }
}
