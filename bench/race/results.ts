import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { Row } from '../harness/benchmark.js';
import { rowAsJson } from '../harness/report.js';
import type { Mode } from './contender.js';

export interface Round {
  readonly seconds: number;
  readonly transactions: number;
  readonly p99Ms: number;
  readonly hddSeconds: number;
  readonly ssdBytes: number;
  readonly hitRatio: number;
  readonly checkpoints: number;
}

/** All that was measured of one contender. */
export interface Run {
  readonly database: string;
  readonly mode: Mode;
  readonly contender: string;
  readonly date: string;
  /** With a hit ratio after each spell. */
  readonly warmUp: { flat: boolean; transactions: number; hitRatios: number[] };
  readonly undelayedPerSecond: number;
  readonly rounds: Round[];
  /** Before the first round, and after each. */
  readonly dirtyBytes: number[];
  readonly drainSeconds: number;
  readonly compressionRatio?: number;
  /** The share of the whole machine's processors in use during the rounds. */
  readonly processorBusy: number;
}

interface Stored {
  readonly name: string;
  readonly conditions?: object;
  readonly runs?: Run[];
}

const shortened = (_key: string, value: unknown): unknown =>
  typeof value === 'number' && !Number.isInteger(value) ? Number(value.toPrecision(5)) : value;

/**
 * The race's part of a file like docs/benchmarks.json, whose other benchmarks are left alone. Earlier runs stay until
 * they are repeated, if they were made under the same conditions.
 */
export class ResultFile {
  runs: Run[];
  private readonly others: Stored[];

  constructor(
    private readonly path: string,
    private readonly conditions: object,
  ) {
    const stored: Stored[] = existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')).benchmarks : [];
    const earlier = stored.find(({ name }) => name === 'race');
    this.others = stored.filter((benchmark) => benchmark !== earlier);
    this.runs = isDeepStrictEqual(earlier?.conditions, conditions) ? earlier.runs : [];
  }

  add(runs: Run[], rowsOf: (runs: Run[]) => Row[]): void {
    const keyOf = ({ database, mode, contender }: Run): string => [database, mode, contender].join();
    const rounded: Run[] = JSON.parse(JSON.stringify(runs, shortened));
    this.runs = [...new Map([...this.runs, ...rounded].map((run) => [keyOf(run), run])).values()];
    const race = { name: 'race', conditions: this.conditions, rows: rowsOf(this.runs).map(rowAsJson), runs: this.runs };
    mkdirSync(dirname(this.path), { recursive: true });
    writeFileSync(
      `${this.path}.part`,
      `${JSON.stringify({ version: 1, benchmarks: [race, ...this.others] }, shortened, 2)}\n`,
    );
    renameSync(`${this.path}.part`, this.path);
  }
}
