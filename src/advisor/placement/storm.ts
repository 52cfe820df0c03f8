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

class Layout {
  readonly loads: number[];
  readonly usedBytes: number[];

  constructor(
    readonly disks: readonly Disk[],
    readonly objects: readonly StoredObject[],
    private readonly maxUtilisation: number,
    /** -1 while an object is off its disk. */
    readonly places: readonly number[],
  ) {
    this.loads = disks.map(() => 0);
    this.usedBytes = disks.map(() => 0);
    places.forEach((disk, object) => {
      if (disk < 0) return;
      this.loads[disk] += objects[object].load;
      this.usedBytes[disk] += objects[object].sizeBytes;
    });
  }

  with(object: number, disk: number): Layout {
    return new Layout(this.disks, this.objects, this.maxUtilisation, this.places.with(object, disk));
  }

  excessLoad(disk: number): number {
    return Math.max(0, this.loads[disk] - this.maxUtilisation * this.disks[disk].maxLoad * ROUNDING);
  }

  excessBytes(disk: number): number {
    return Math.max(0, this.usedBytes[disk] - this.disks[disk].capacityBytes);
  }

  /** Negative if this layout is better: first in overflowing bytes, then in the paper's divergence. */
  compare(other: Layout): number {
    const difference = (excess: (layout: Layout, disk: number) => number): number =>
      this.disks.reduce((total, _, disk) => total + excess(this, disk) - excess(other, disk), 0);
    return (
      difference((layout, disk) => layout.excessBytes(disk)) || difference((layout, disk) => layout.excessLoad(disk))
    );
  }

  isOver(disk: number): boolean {
    return this.excessLoad(disk) > 0 || this.excessBytes(disk) > 0;
  }
}

/** One round: greedy on size when taking objects off the disks that are over, then on load when placing them. */
function shed(start: Layout, smallestFirst: readonly number[], tried: Set<string>): Layout {
  const { disks, objects } = start;
  let layout = start;
  const lifted: number[] = [];
  for (const object of smallestFirst) {
    const disk = layout.places[object];
    if (!layout.isOver(disk) || tried.has(`${object} ${disk}`)) continue;
    tried.add(`${object} ${disk}`);
    lifted.push(object);
    layout = layout.with(object, -1);
  }
  for (const object of lifted.sort((a, b) => objects[b].load - objects[a].load)) {
    const utilisation = (disk: number): number => (layout.loads[disk] + objects[object].load) / disks[disk].maxLoad;
    const [target] = [...disks.keys()]
      .filter((disk) => layout.usedBytes[disk] + objects[object].sizeBytes <= disks[disk].capacityBytes)
      .sort((a, b) => utilisation(a) - utilisation(b));
    layout = layout.with(object, target ?? start.places[object]);
  }
  return layout;
}

/**
 * STORM's heuristic: moves few bytes so that no disk's utilisation exceeds the mean by more than `tolerance`
 * (0.05 is five points). Where that cannot be had, it returns the nearest layout that it met.
 */
export function balanceDisks(disks: readonly Disk[], objects: readonly StoredObject[], tolerance: number): Balance {
  const mean = objects.reduce((sum, { load }) => sum + load, 0) / disks.reduce((sum, { maxLoad }) => sum + maxLoad, 0);
  const homes = objects.map(({ disk }) => disk);
  const smallestFirst = [...objects.keys()]
    .filter((object) => !objects[object].fixed)
    .sort((a, b) => objects[a].sizeBytes - objects[b].sizeBytes);

  let layout = new Layout(disks, objects, mean + tolerance, homes);
  let best = layout;
  // An object leaves each disk at most once, which ends the search.
  const tried = new Set<string>();
  for (let round = 0, triedBefore = -1; tried.size > triedBefore && round < MOST_ROUNDS; round++) {
    triedBefore = tried.size;
    layout = shed(layout, smallestFirst, tried);
    if (layout.compare(best) < 0) best = layout;
  }
  // Small objects that were lifted on the way to a large one may not need to move after all.
  for (const object of smallestFirst.toReversed()) {
    const undone = best.with(object, homes[object]);
    if (undone.compare(best) <= 0) best = undone;
  }
  return {
    disks: best.places,
    movedBytes: objects.reduce((sum, object, i) => sum + (best.places[i] === object.disk ? 0 : object.sizeBytes), 0),
    loads: best.loads,
    balanced: disks.every((_, disk) => !best.isOver(disk)),
  };
}
