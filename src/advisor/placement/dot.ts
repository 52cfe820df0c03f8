import { type Choice, evaluatePlacement, type Placement, type PlacementProblem } from './placement.js';

const MAX_REFINED_LAYOUTS = 50_000;

interface Move {
  readonly object: number;
  readonly choice: number;
}

export interface ServiceLimits {
  readonly maxTimeMs: number;
  readonly maxCost?: number;
}

function everyMove(problem: PlacementProblem): Move[] {
  return problem.flatMap((choices, object) => choices.map((_, choice) => ({ object, choice })));
}

function apply(problem: PlacementProblem, placement: Placement, move: Move): Placement {
  return evaluatePlacement(problem, placement.choices.with(move.object, move.choice));
}

/** DOT starts with everything on the dearest class. Devices overlap, so a cheaper layout may be faster still. */
function fastStart(problem: PlacementProblem): Placement {
  const dearest = problem.map((choices) => {
    const costs = choices.map((choice) => choice.cost);
    return costs.indexOf(Math.max(...costs));
  });
  let best = evaluatePlacement(problem, dearest);
  for (let previous: Placement | undefined; previous !== best; ) {
    previous = best;
    for (const move of everyMove(problem)) {
      const moved = apply(problem, best, move);
      if (moved.timeMs < best.timeMs) best = moved;
    }
  }
  return best;
}

/** DOT's priority order: the least time lost for each unit of cost saved comes first. Moves must save something. */
function rankMoves(problem: PlacementProblem, start: Placement): Move[] {
  return everyMove(problem)
    .map((move) => ({ move, moved: apply(problem, start, move) }))
    .filter(({ moved }) => moved.cost < start.cost)
    .map(({ move, moved }) => ({ move, score: (moved.timeMs - start.timeMs) / (start.cost - moved.cost) }))
    .sort((a, b) => a.score - b.score)
    .map(({ move }) => move);
}

/** Takes each move that keeps the service level. Unlike the paper's loop, none may undo a greater saving. */
function descend(problem: PlacementProblem, start: Placement, moves: readonly Move[], maxTimeMs: number): Placement {
  let current = start;
  for (const move of moves) {
    const choices = problem[move.object];
    if (choices[move.choice].cost >= choices[current.choices[move.object]].cost) continue;
    const moved = apply(problem, current, move);
    if (moved.timeMs <= maxTimeMs) current = moved;
  }
  return current;
}

/** Looks for a cheaper layout than `found`, depth first, giving up branches that are already too dear or too slow. */
function refine(problem: PlacementProblem, found: Placement, maxTimeMs: number): Placement {
  // An object not yet placed stands at its least cost and least work, which no real choice beats.
  const relaxed = problem.map((choices): Choice[] => [
    ...choices,
    {
      cost: Math.min(...choices.map(({ cost }) => cost)),
      busyMs: choices[0].busyMs.map((devices, period) =>
        devices.map((_, device) => Math.min(...choices.map(({ busyMs }) => busyMs[period][device]))),
      ),
    },
  ]);
  let best = found;
  let layoutsLeft = MAX_REFINED_LAYOUTS;
  const visit = (layout: Placement, object: number): void => {
    if (layoutsLeft-- <= 0 || layout.cost >= best.cost || layout.timeMs > maxTimeMs) return;
    if (object === problem.length) best = layout;
    else for (const choice of problem[object].keys()) visit(apply(relaxed, layout, { object, choice }), object + 1);
  };
  const unplaced = problem.map((choices) => choices.length);
  visit(evaluatePlacement(relaxed, unplaced), 0);
  return best;
}

/**
 * The cheapest placement that meets a service level; undefined if none is found. DOT's greedy pass can spend on
 * small moves the slack that one large saving needs, so a bounded search starts from its answer.
 */
export function cheapestPlacement(problem: PlacementProblem, limits: ServiceLimits): Placement | undefined {
  const start = fastStart(problem);
  if (start.timeMs > limits.maxTimeMs) return undefined;
  const best = refine(problem, descend(problem, start, rankMoves(problem, start), limits.maxTimeMs), limits.maxTimeMs);
  return best.cost <= (limits.maxCost ?? Infinity) ? best : undefined;
}
