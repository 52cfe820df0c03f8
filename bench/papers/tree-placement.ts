// Bhadkamkar, Farfan, Hristidis and Rangaswami, "Storing Semi-structured Data on Disk Drives", sections 3 and 5.
import { Random } from '../../src/base/random.js';
import { SECTOR_BYTES } from '../../src/base/units.js';
import { mapValues, type Row } from '../harness/benchmark.js';
import { type Drive, Platter } from './platter.js';

const CYLINDERS = 5172;
/** The paper's document takes 129,188 blocks and 325 cylinders. */
export const CYLINDER_SECTORS = 397;

/** The Seagate Barracuda, whose seeks take 1.83 ms + 0.17 ms × √cylinders. */
export const BARRACUDA: Drive = {
  trackSectors: 186,
  skewSectors: 45,
  rotationMs: 8.33,
  settleMs: 1.83,
  fullStrokeMs: 1.83 + 0.17 * Math.sqrt(CYLINDERS),
  strokeBytes: CYLINDERS * CYLINDER_SECTORS * SECTOR_BYTES,
};

/** Each node's children. A node takes one sector, and they are numbered depth first. */
type Tree = readonly (readonly number[])[];

export function completeTree(fanOut: number, depth: number): Tree {
  const tree: number[][] = [];
  const grow = (level: number): number => {
    const node = tree.push([]) - 1;
    if (level < depth) tree[node] = Array.from({ length: fanOut }, () => grow(level + 1));
    return node;
  };
  grow(1);
  return tree;
}

/**
 * Each node's sector. Siblings lie together, where the head lands after their parent: on the next empty track
 * (algorithm 2), or when packed, within a quarter turn on the nearest track with room (algorithm 3). Only the first
 * sibling need be within it, or a large family would never find a place.
 */
export function placeTree(tree: Tree, drive: Drive, isPacked: boolean): number[] {
  const { trackSectors } = drive;
  const platter = new Platter(drive);
  const sectors = [0];
  const taken = new Set(sectors);
  let lastTrack = 0;
  const roomOn = (track: number, parent: number, count: number): number | undefined => {
    const tracks = track - Math.floor(parent / trackSectors);
    const seekSectors = platter.seekSectors(tracks);
    for (let delay = 0; track >= 0 && delay < trackSectors / 4; delay++) {
      const first = platter.sectorAfter(parent, tracks, seekSectors + delay);
      let free = 0;
      while (free < count && !taken.has(first + free)) free++;
      if (free === count) return first;
    }
    return undefined;
  };
  tree.forEach((children, node) => {
    if (children.length === 0) return;
    const parent = sectors[node];
    const track = Math.floor(parent / trackSectors);
    let first = isPacked ? undefined : roomOn(lastTrack + 1, parent, children.length);
    for (let away = 1; first === undefined; away++) {
      first = roomOn(track + away, parent, children.length) ?? roomOn(track - away, parent, children.length);
    }
    for (const [index, child] of children.entries()) {
      sectors[child] = first + index;
      taken.add(first + index);
    }
    lastTrack = Math.max(lastTrack, Math.floor((first + children.length - 1) / trackSectors));
  });
  return sectors;
}

function walkMs(sectors: readonly number[], nodes: readonly number[]): number {
  const platter = new Platter(BARRACUDA);
  return nodes.reduce((sum, node) => sum + platter.readMs({ sector: sectors[node], sectors: 1 }), 0);
}

export async function treePlacement(): Promise<Row[]> {
  const tree = completeTree(10, 5);
  const random = new Random(1);
  const depthFirst = [...tree.keys()];
  const layouts = { basic: placeTree(tree, BARRACUDA, false), packed: placeTree(tree, BARRACUDA, true) };
  const pathFrom = (node: number): number[] => [
    node,
    ...(tree[node].length > 0 ? pathFrom(random.pick(tree[node])) : []),
  ];
  const row = (walk: string, nodes: number[], published: Row['samples']): Row => ({
    measure: `Tree placement: ${walk}`,
    unit: 'times as fast as in depth-first order',
    samples: { ...mapValues(layouts, (sectors) => [walkMs(depthFirst, nodes) / walkMs(sectors, nodes)]), ...published },
  });
  // As a query for all the nodes at one level goes: through each family on the way, and no deeper.
  const levelWalk = (node: number, levels: number): number[] =>
    levels === 0 ? [] : [...tree[node], ...tree[node].flatMap((child) => levelWalk(child, levels - 1))];
  return [
    row('the top three levels', levelWalk(0, 2), { 'published, shallow queries': [7, 34] }),
    row('the top four levels', levelWalk(0, 3), {}),
    row('paths from the root to a leaf', Array.from({ length: 200 }, () => pathFrom(0)).flat(), {}),
    row('a whole subtree', depthFirst.slice(1, tree[0][1]), {}),
  ];
}
