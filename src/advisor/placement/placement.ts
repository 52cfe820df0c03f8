/** One way to store an object. */
export interface Choice {
  /** What it takes out of the budget: money, or bytes of SSD. */
  readonly cost: number;
  /** `busyMs[period][device]`: the work that the object then gives each device. */
  readonly busyMs: readonly (readonly number[])[];
}

/** The choices of each object. Every choice has the same periods and devices. */
export type PlacementProblem = readonly (readonly Choice[])[];

export interface Placement {
  /** The index of each object's choice. */
  readonly choices: readonly number[];
  readonly cost: number;
  readonly timeMs: number;
}

/** Mosaic's model: devices work side by side, so a period (its "table scan") lasts as long as its busiest device. */
export function evaluatePlacement(problem: PlacementProblem, choices: readonly number[]): Placement {
  const chosen = choices.map((choice, object) => problem[object][choice]);
  let timeMs = 0;
  chosen[0]?.busyMs.forEach((devices, period) => {
    let longestMs = 0;
    for (let device = 0; device < devices.length; device++) {
      let busyMs = 0;
      for (const choice of chosen) busyMs += choice.busyMs[period][device];
      longestMs = Math.max(longestMs, busyMs);
    }
    timeMs += longestMs;
  });
  return { choices, cost: chosen.reduce((total, choice) => total + choice.cost, 0), timeMs };
}
