import type { AccessGraph } from './access-graph.js';

/** As in the paper: beyond about eight, more context gains nothing. */
export const ALIS_CONTEXT = 9;
/** A run ends where its link weighs less than this share of one that was seen once. */
const LEAST_LINK_SHARE = 0.1;

/** Heat clustering, in the sequential layout: all that was read, packed in the order of its addresses. */
export function heatOrder(references: readonly number[], addressOf: (vertex: number) => number): number[] {
  return [...new Set(references)].sort((a, b) => addressOf(a) - addressOf(b));
}

/** Run clustering: sequences of vertices that are read together, the most desirable first. */
export function findRuns(graph: AccessGraph): number[][] {
  const { context, vertices } = graph;
  const isMarked = new Uint8Array(vertices);
  const sums = new Float64Array(vertices);
  const strongest = (ends: readonly number[], direction: 1 | -1): { vertex: number; weight: number } => {
    const linked: number[] = [];
    const add = (other: number, weight: number): void => {
      if (isMarked[other]) return;
      if (sums[other] === 0) linked.push(other);
      sums[other] += weight;
    };
    for (const end of ends) graph.forEachEdge(end, direction, add);
    const best = { vertex: -1, weight: 0 };
    for (const vertex of linked) {
      if (sums[vertex] > best.weight) [best.vertex, best.weight] = [vertex, sums[vertex]];
      sums[vertex] = 0;
    }
    return best;
  };

  const heaviest = Array.from({ length: vertices }, (_, vertex) => strongest([vertex], 1).weight);
  const leastWeight = (LEAST_LINK_SHARE * context * (context + 1)) / 2;
  const runs: number[][] = [];
  for (const seed of [...heaviest.keys()].sort((a, b) => heaviest[b] - heaviest[a])) {
    if (isMarked[seed]) continue;
    // The front is kept in reverse, so that both ends grow by pushing.
    const front: number[] = [];
    const back = [seed];
    isMarked[seed] = 1;
    for (;;) {
      const head = strongest([...front.slice(-context).reverse(), ...back.slice(0, context)].slice(0, context), -1);
      const tail = strongest([...front.slice(0, context).reverse(), ...back.slice(-context)].slice(-context), 1);
      const [next, side] = head.weight > tail.weight ? [head, front] : [tail, back];
      if (next.weight < leastWeight) break;
      isMarked[next.vertex] = 1;
      side.push(next.vertex);
    }
    // What is shorter than the context cannot be told from chance.
    if (front.length + back.length >= context) runs.push(front.reverse().concat(back));
  }
  return runs;
}
