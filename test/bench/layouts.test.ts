import { expect, it } from 'vitest';
import { pageInQuadrangle, quadrangleOf } from '../../bench/papers/atropos.js';
import { scanEfficiency, trackEfficiency } from '../../bench/papers/lachesis.js';
import { hilbertOrder, multiMapSector, zOrder } from '../../bench/papers/multimap.js';
import { ATLAS_10K3, Platter } from '../../bench/papers/platter.js';
import { BARRACUDA, CYLINDER_SECTORS, completeTree, placeTree } from '../../bench/papers/tree-placement.js';
import { positioningMs } from '../../src/devices/model/disk-model.js';
import { scratchFolder } from '../support/tools.js';

it("Atropos's quadrangle on the Atlas 10K III is 5 deep, with blocks of 26 and 10 left over", () => {
  expect(quadrangleOf(ATLAS_10K3)).toEqual({ depth: 5, block: 26, residue: 10 });
});

it('the parts of a page in a quadrangle are a head switch apart, and no two overlap', () => {
  const platter = new Platter(ATLAS_10K3);
  const [, ...timesMs] = pageInQuadrangle(ATLAS_10K3, 4, 7).map((run) => platter.readMs(run));
  for (const ms of timesMs) expect(ms).toBeCloseTo((6 * (139 + 4)) / 686);
  const runs = Array.from({ length: 500 }, (_, page) => pageInQuadrangle(ATLAS_10K3, 4, page)).flat();
  expect(new Set(runs.map(({ sector }) => sector)).size).toBe(2000);
});

it("MultiMap's cube of 5×3×3×2 has the paper's blocks", () => {
  const sectorOf = (cell) => multiMapSector(cell, [5, 3, 3, 2], 0, 5, (sector, tracks) => sector + 5 * tracks);
  expect(
    [
      [0, 1, 0, 0],
      [0, 0, 1, 0],
      [0, 0, 0, 1],
      [4, 2, 2, 1],
    ].map(sectorOf),
  ).toEqual([5, 15, 45, 89]);
});

it("the curves visit every cell once, and Hilbert's moves one step at a time", () => {
  const cells = Array.from({ length: 512 }, (_, index) => [index & 7, (index >> 3) & 7, index >> 6]);
  expect(new Set(cells.map((cell) => zOrder(cell, 3))).size).toBe(512);
  const path = cells.toSorted((a, b) => hilbertOrder(a, 3) - hilbertOrder(b, 3));
  const steps = path
    .slice(1)
    .map((cell, index) => cell.reduce((sum, at, axis) => sum + Math.abs(at - path[index][axis]), 0));
  expect(new Set(steps)).toEqual(new Set([1]));
});

it("the Barracuda's seeks are those of the tree paper's equations", () => {
  const model = { ...new Platter(BARRACUDA).model, scheduler: 'arrival' };
  const accessMs = (cylinders) => positioningMs(model, -cylinders * CYLINDER_SECTORS * 512, false);
  expect(accessMs(325 / 3)).toBeCloseTo(7.76, 1);
  expect(accessMs(1.83) - 8.33 / 2).toBeCloseTo(2.06);
});

it.each([
  [false, 4, 4],
  [true, 4, 4],
  [true, 60, 2],
])(
  'tree placement (packed: %s, fan-out %i) puts siblings together, just after their parent',
  (isPacked, fanOut, depth) => {
    const tree = completeTree(fanOut, depth);
    const sectors = placeTree(tree, BARRACUDA, isPacked);
    expect(new Set(sectors).size).toBe(tree.length);
    for (const [node, children] of tree.entries()) {
      if (children.length === 0) continue;
      expect(children.map((child) => sectors[child] - sectors[children[0]])).toEqual([...children.keys()]);
      const platter = new Platter(BARRACUDA);
      platter.readMs({ sector: sectors[node], sectors: 1 });
      expect(platter.readMs({ sector: sectors[children[0]], sectors: 1 })).toBeLessThan(isPacked ? 4.7 : 2.6);
    }
  },
);

it('reading aligned tracks is as efficient as Lachesis found, and more so than reading across them', () => {
  expect(trackEfficiency(true)).toBeCloseTo(0.73, 1);
  expect(trackEfficiency(false)).toBeLessThan(0.55);
});

it.each(['hdd', 'raid0'])(
  'a scan amid random reads spends 70% of its time on data, and is booked whole, on %s',
  async (preset) => {
    const efficiency = await scanEfficiency(scratchFolder(), preset);
    expect(efficiency).toBeGreaterThan(0.7);
    expect(efficiency).toBeLessThan(0.8);
  },
);
