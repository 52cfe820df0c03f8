import { createRequire } from 'node:module';
import type { Highs } from 'highs';
import { evaluatePlacement, type Placement, type PlacementProblem } from './placement.js';

/** The solver's tolerances are absolute, so costs and times are scaled to about this. */
const SCALE = 1e4;
/** A bound on work, not on time, so that the answer repeats. Small problems are solved exactly long before it. */
const MAX_SEARCH_NODES = 2000;

let solver: Promise<Highs> | undefined;

function loadSolver(): Promise<Highs> {
  // The package's declarations describe its CommonJS build.
  solver ??= (createRequire(import.meta.url)('highs') as () => Promise<Highs>)();
  return solver;
}

const variable = (object: number, choice: number): string => `x${object}_${choice}`;

/** The integer programme, in CPLEX LP format. `t<period>` is at least each device's work in that period. */
function formulate(problem: PlacementProblem, budget: number): string {
  const all = problem.flatMap((choices, object) =>
    choices.map((choice, index) => ({ ...choice, name: variable(object, index) })),
  );
  const sum = (weight: (choice: (typeof all)[number]) => number): string =>
    all.map((choice) => `${weight(choice).toFixed(9)} ${choice.name}`).join('\n + ');
  const largestMs = all.reduce((largest, choice) => Math.max(largest, ...choice.busyMs.flat()), 0) || 1;
  const largestCost = Math.max(...all.map((choice) => choice.cost)) || 1;
  const periods = all[0].busyMs;
  return [
    'Minimize',
    periods.map((_, period) => `t${period}`).join(' + '),
    'Subject To',
    ...problem.map((choices, object) => `${choices.map((_, index) => variable(object, index)).join(' + ')} = 1`),
    ...periods.flatMap((devices, period) =>
      devices.map(
        (_, device) => `${sum((choice) => (choice.busyMs[period][device] / largestMs) * SCALE)} - t${period} <= 0`,
      ),
    ),
    `${sum((choice) => (choice.cost / largestCost) * SCALE)} <= ${Math.min(budget / largestCost, problem.length) * SCALE}`,
    'Binary',
    ...all.map((choice) => choice.name),
    'End',
  ].join('\n');
}

/** The solver is indifferent between equally fast placements. This gives back what buys nothing. */
function withoutWaste(problem: PlacementProblem, placement: Placement): Placement {
  let best = placement;
  problem.forEach((choices, object) => {
    choices.forEach((_, choice) => {
      const changed = evaluatePlacement(problem, best.choices.with(object, choice));
      if (changed.cost < best.cost && changed.timeMs <= best.timeMs) best = changed;
    });
  });
  return best;
}

/** Mosaic's linear optimisation in budget mode: the fastest placement within `budget`, if any fits. */
export async function fastestPlacement(problem: PlacementProblem, budget: number): Promise<Placement | undefined> {
  if (problem.length === 0) return evaluatePlacement(problem, []);
  const solution = (await loadSolver()).solve(formulate(problem, budget), {
    output_flag: false,
    mip_rel_gap: 0,
    mip_max_nodes: MAX_SEARCH_NODES,
  });
  if (solution.Status === 'Infeasible') return undefined;
  const columns = solution.Columns as Record<string, { Primal?: number }>;
  const choices = problem.map((options, object) =>
    options.findIndex((_, choice) => (columns[variable(object, choice)].Primal ?? 0) > 0.5),
  );
  return choices.includes(-1) ? undefined : withoutWaste(problem, evaluatePlacement(problem, choices));
}
