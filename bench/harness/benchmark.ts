import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { InvalidArgumentError } from 'commander';
import { Cleanup } from '../../src/base/async/cleanup.js';

/** Our name among the contenders. */
export const US = 'thermocline';

export interface Session {
  /** Scratch space on the disk under test, removed afterwards. */
  readonly folder: string;
  readonly cleanup: Cleanup;
  /** Small sizes: enough to see that the benchmark runs, not to quote. */
  readonly quick: boolean;
  readonly rounds: number;
  /** How long one measurement lasts. */
  readonly seconds: number;
  /** The folder of another build of Thermocline, which runs beside this one where a benchmark provides for it. */
  readonly baseline?: string;
  /** Aborted by Ctrl-C. */
  readonly signal: AbortSignal;
  progress(message: string): void;
}

/** The median of `of`, divided by that of `to` if there is one, and the bound that it should keep. */
export interface Comparison {
  readonly of: string;
  readonly to?: string;
  readonly atLeast?: number;
  readonly atMost?: number;
}

export interface Row {
  readonly measure: string;
  readonly unit: string;
  /** Each contender's result in each round. */
  readonly samples: Record<string, number[]>;
  readonly comparisons?: Comparison[];
  /** Gives the row a panel in the chart. */
  readonly charted?: boolean;
}

export interface Benchmark {
  readonly name: string;
  readonly summary: string;
  /** Commands, paths or 'root'. */
  readonly needs: string[];
  readonly rounds: number;
  readonly seconds: number;
  /** Runs only when it is named. */
  readonly long?: boolean;
  /** It stops by itself on the session's `signal`, so nothing is cleaned up from under it. */
  readonly heedsSignal?: boolean;
  run(session: Session): Promise<Row[]>;
}

/** Parses an option's value. */
export function positive(text: string): number {
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError('Give a number above 0.');
}

/** Gives `work` a folder and a cleanup of its own, which end with it, or with the outer session if that is sooner. */
export async function within<T>(outer: Session, work: (session: Session) => Promise<T>): Promise<T> {
  const [cleanup, folder] = [new Cleanup(), mkdtempSync(join(outer.folder, 'thermocline-'))];
  cleanup.add(() => rmSync(folder, { recursive: true }));
  let ending: Promise<void> | undefined;
  const end = (): Promise<void> => {
    ending ??= cleanup.run();
    return ending;
  };
  outer.cleanup.add(end);
  try {
    return await work({ ...outer, folder, cleanup });
  } finally {
    await end();
  }
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

/** Runs each contender once a round, a different one first each time, so that drift falls on all alike. */
export async function inTurns<Result>(
  session: Session,
  label: string,
  contenders: Record<string, () => Promise<Result>>,
): Promise<Record<string, Result[]>> {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name): [string, Result[]] => [name, []]));
  for (let round = 0; round < session.rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length];
      session.progress(`${label}: ${name}, round ${round + 1} of ${session.rounds}`);
      results[name].push(await contenders[name]());
    }
  }
  return results;
}

export function mapValues<From, To>(record: Record<string, From>, change: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value)]));
}

export function samplesOf<Result>(
  results: Record<string, Result[]>,
  figure: (result: Result) => number,
): Record<string, number[]> {
  return mapValues(results, (rounds) => rounds.map(figure));
}
