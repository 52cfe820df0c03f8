import { IndexHeap } from '../../base/structures/index-heap.js';
import type { AccessGraph } from './access-graph.js';

/**
 * BORG's planner. It starts at the most connected vertex, and adds whichever is most connected to those placed:
 * after them if they lead to it, and before them if it leads to them.
 */
export function borgOrder(graph: AccessGraph): number[] {
  const { vertices } = graph;
  const degrees = new Float64Array(vertices);
  for (let vertex = 0; vertex < vertices; vertex++) {
    graph.forEachEdge(vertex, 1, (other, weight) => {
      degrees[vertex] += weight;
      degrees[other] += weight;
    });
  }
  const isPlaced = new Uint8Array(vertices);
  const fromPlaced = new Float64Array(vertices);
  const toPlaced = new Float64Array(vertices);
  const candidates = new IndexHeap(vertices);
  const groups: number[][] = [];
  for (const start of [...degrees.keys()].sort((a, b) => degrees[b] - degrees[a])) {
    if (isPlaced[start]) continue;
    const before: number[] = [];
    const after: number[] = [];
    for (let vertex = start; vertex >= 0; vertex = candidates.pop()) {
      isPlaced[vertex] = 1;
      (toPlaced[vertex] > fromPlaced[vertex] ? before : after).push(vertex);
      for (const direction of [1, -1] as const) {
        graph.forEachEdge(vertex, direction, (other, weight) => {
          if (isPlaced[other]) return;
          (direction === 1 ? fromPlaced : toPlaced)[other] += weight;
          candidates.set(other, -Math.max(fromPlaced[other], toPlaced[other]));
        });
      }
    }
    groups.push(before.reverse(), after);
  }
  return groups.flat();
}
