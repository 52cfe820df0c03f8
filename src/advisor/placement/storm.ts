export interface Disk {
  /** The load that would keep it fully busy. */
  readonly maxLoad: number;
  readonly capacityBytes: number;
}

export interface StoredObject {
  readonly disk: number;
  readonly sizeBytes: number;
  readonly load: number;
  /** Load that cannot be moved, such as I/O that belongs to no table. */
  readonly fixed?: boolean;
}

export interface Balance {
  /** The disk of each object afterwards. */
  readonly disks: readonly number[];
  readonly movedBytes: number;
  readonly loads: readonly number[];
  /** Whether every disk ends within the tolerance and its capacity. */
  readonly balanced: boolean;
}

const ROUNDING = 1 + 1e-9;
/** The paper finds that five or six are enough. */
const MOST_ROUNDS = 50;

class Assignment {
  readonly loads: number[];
  readonly usedBytes: number[];

  constructor(
    readonly disks: readonly Disk[],
    readonly objects: readonly StoredObject[],
    private readonly maxUtilisation: number,
    /** -1 while an object is off its disk. */
    readonly diskOfObject: readonly number[],
  ) {
    this.loads = disks.map(() => 0);
    this.usedBytes = disks.map(() => 0);
    diskOfObject.forEach((disk, object) => {
      if (disk < 0) return;
      this.loads[disk] += objects[object].load;
      this.usedBytes[disk] += objects[object].sizeBytes;
    });
  }

  with(object: number, disk: number): Assignment {
    return new Assignment(this.disks, this.objects, this.maxUtilisation, this.diskOfObject.with(object, disk));
  }

  excessLoad(disk: number): number {
    return Math.max(0, this.loads[disk] - this.maxUtilisation * this.disks[disk].maxLoad * ROUNDING);
  }

  excessBytes(disk: number): number {
    return Math.max(0, this.usedBytes[disk] - this.disks[disk].capacityBytes);
  }

  /** Negative if this assignment is better: first in overflowing bytes, then in the paper's divergence. */
  compare(other: Assignment): number {
    const difference = (excess: (assignment: Assignment, disk: number) => number): number =>
      this.disks.reduce((total, _, disk) => total + excess(this, disk) - excess(other, disk), 0);
    return (
      difference((assignment, disk) => assignment.excessBytes(disk)) ||
      difference((assignment, disk) => assignment.excessLoad(disk))
    );
  }

  isOver(disk: number): boolean {
    return this.excessLoad(disk) > 0 || this.excessBytes(disk) > 0;
  }
}

/** One round: greedy on size when taking objects off the disks that are over, then on load when placing them. */
function shed(start: Assignment, smallestFirst: readonly number[], tried: Set<string>): Assignment {
  const { disks, objects } = start;
  let assignment = start;
  const lifted: number[] = [];
  for (const object of smallestFirst) {
    const disk = assignment.diskOfObject[object];
    if (!assignment.isOver(disk) || tried.has(`${object} ${disk}`)) continue;
    tried.add(`${object} ${disk}`);
    lifted.push(object);
    assignment = assignment.with(object, -1);
  }
  for (const object of lifted.sort((a, b) => objects[b].load - objects[a].load)) {
    const utilisation = (disk: number): number => (assignment.loads[disk] + objects[object].load) / disks[disk].maxLoad;
    const [target] = [...disks.keys()]
      .filter((disk) => assignment.usedBytes[disk] + objects[object].sizeBytes <= disks[disk].capacityBytes)
      .sort((a, b) => utilisation(a) - utilisation(b));
    assignment = assignment.with(object, target ?? start.diskOfObject[object]);
  }
  return assignment;
}

/**
 * STORM's heuristic: moves few bytes so that no disk's utilisation exceeds the mean by more than `tolerance`
 * (0.05 is five points). Where that cannot be had, it returns the nearest assignment that it met.
 */
export function balanceDisks(disks: readonly Disk[], objects: readonly StoredObject[], tolerance: number): Balance {
  const mean = objects.reduce((sum, { load }) => sum + load, 0) / disks.reduce((sum, { maxLoad }) => sum + maxLoad, 0);
  const homes = objects.map(({ disk }) => disk);
  const smallestFirst = [...objects.keys()]
    .filter((object) => !objects[object].fixed)
    .sort((a, b) => objects[a].sizeBytes - objects[b].sizeBytes);

  let assignment = new Assignment(disks, objects, mean + tolerance, homes);
  let best = assignment;
  // An object leaves each disk at most once, which ends the search.
  const tried = new Set<string>();
  for (let round = 0, triedBefore = -1; tried.size > triedBefore && round < MOST_ROUNDS; round++) {
    triedBefore = tried.size;
    assignment = shed(assignment, smallestFirst, tried);
    if (assignment.compare(best) < 0) best = assignment;
  }
  // Small objects that were lifted on the way to a large one may not need to move after all.
  for (const object of smallestFirst.toReversed()) {
    const undone = best.with(object, homes[object]);
    if (undone.compare(best) <= 0) best = undone;
  }
  return {
    disks: best.diskOfObject,
    movedBytes: objects.reduce(
      (sum, object, i) => sum + (best.diskOfObject[i] === object.disk ? 0 : object.sizeBytes),
      0,
    ),
    loads: best.loads,
    balanced: disks.every((_, disk) => !best.isOver(disk)),
  };
}
