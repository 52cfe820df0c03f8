import { Option } from 'commander';
import { MIB } from '../../src/base/units.js';
import { positive, type Session } from '../harness/benchmark.js';

export const RACE_OPTIONS = [
  new Option('--only <pattern>', 'race: the runs whose names match, such as "mariadb write-back bcache"'),
  new Option('--data-mib <size>', 'race: the size of the table').argParser(positive).default(192),
  new Option('--warm-seconds <seconds>', 'race: the longest warm-up').argParser(positive).default(120),
  new Option('--lanes <count>', 'race: how many run side by side').argParser(positive).default(3),
  new Option('--slowdown <factor>', "race: slows the disk's clock").argParser(positive).default(5),
  new Option('--results <path>', 'race: the file that the runs are merged into').default('bench/results/race.json'),
];

export interface RaceOptions {
  readonly only?: string;
  readonly dataMib: number;
  readonly warmSeconds: number;
  readonly lanes: number;
  readonly slowdown: number;
  readonly results: string;
}

/** Runs can be compared only if all of these are the same. */
export interface Settings {
  readonly dataBytes: number;
  readonly cacheBytes: number;
  /** For caching, in the database, the page cache and the RAM tier together. */
  readonly memoryBytes: number;
  readonly clients: number;
  readonly rounds: number;
  readonly roundSeconds: number;
  readonly warmSeconds: number;
  readonly lanes: number;
  readonly slowdown: number;
}

/** bcache refuses a cache of 512 buckets of 64 KiB or fewer, and Thermocline's RAM tier should be whole MiB. */
const [LEAST_DATA_MIB, DATA_STEP_MIB] = [160, 32];

export function settingsOf({ quick, rounds, seconds }: Session, options: RaceOptions): Settings {
  if (options.dataMib < LEAST_DATA_MIB || options.dataMib % DATA_STEP_MIB !== 0) {
    throw new Error(`--data-mib must be a multiple of ${DATA_STEP_MIB}, and ${LEAST_DATA_MIB} or more`);
  }
  const dataBytes = options.dataMib * MIB;
  return {
    dataBytes,
    cacheBytes: dataBytes / 4,
    memoryBytes: dataBytes / 8,
    clients: 8,
    rounds,
    roundSeconds: seconds,
    warmSeconds: quick ? 3 : options.warmSeconds,
    lanes: Math.ceil(options.lanes),
    slowdown: options.slowdown,
  };
}
