import { randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { Bench } from 'tinybench';
import { ioBuffers } from '../src/base/memory/buffer-pool.js';
import { Random } from '../src/base/random.js';
import { KeyIndex } from '../src/base/structures/key-index.js';
import { KIB } from '../src/base/units.js';
import { ioCostsOf } from '../src/devices/model/profile.js';
import { PRESET_PROFILES } from '../src/devices/model/profile-presets.js';
import { Columns } from '../src/mapping/columns.js';
import { RecordWriter } from '../src/mapping/records.js';
import { NO_HINT } from '../src/policies/hint.js';
import type { Access, PolicyContext, SsdPolicy } from '../src/policies/policy.js';
import { SSD_POLICIES } from '../src/policies/registry.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session } from './harness/benchmark.js';

const BLOCK_BYTES = 4 * KIB;
const ENTRIES = 2 ** 20;
/** Each timed call makes this many steps, so that reading the clock is lost in them. */
const STEPS = 1000;

type PredictedRead = () => unknown;

function filledIndex(): { keys: Float64Array; index: KeyIndex } {
  const keys = Float64Array.from({ length: ENTRIES }, (_, entry) => entry);
  const index = new KeyIndex(keys);
  for (let entry = 0; entry < ENTRIES; entry++) index.add(entry);
  return { keys, index };
}

function pathSteps(random: Random): Record<string, PredictedRead> {
  const block = randomBytes(BLOCK_BYTES);
  const { index } = filledIndex();
  const [columns, records] = [new Columns(ENTRIES, BLOCK_BYTES), new RecordWriter()];
  return {
    'checksum of 4 KiB': () => crc32(block),
    'look-up in 1 Mi blocks': () => index.find(random.below(ENTRIES)),
    'buffer taken and given back': () => ioBuffers.give(ioBuffers.take(8 * KIB)),
    'journal record': () => (records.length > 64 * KIB ? records.take() : records.set(columns, random.below(ENTRIES))),
  };
}

function policyHit(random: Random, create: (context: PolicyContext) => SsdPolicy): PredictedRead {
  const { keys, index } = filledIndex();
  let held = 0;
  const policy = create({
    entries: ENTRIES,
    capacity: ENTRIES,
    blockBytes: BLOCK_BYTES,
    keys,
    find: (key) => index.find(key),
    holds: (entry) => entry < held,
  });
  const costs = ioCostsOf(PRESET_PROFILES.get('ssd'), PRESET_PROFILES.get('hdd'));
  const readOf = (key: number): Access => ({ cause: 'read', key, blocks: 1, sequential: false, hint: NO_HINT, costs });
  for (; held < ENTRIES; held++) policy.insert(held, readOf(held));
  return () => {
    const access = readOf(random.below(ENTRIES));
    policy.observe?.(access);
    policy.hit(access.key, access, false);
  };
}

async function nanosecondsOf(session: Session, step: PredictedRead): Promise<number> {
  const bench = new Bench({ time: session.seconds * 1000, warmupTime: 50, throws: true });
  bench.add('steps', () => {
    let last: unknown;
    for (let count = 0; count < STEPS; count++) last = step();
    return last;
  });
  const [{ result }] = await bench.run();
  if (result.state !== 'completed') throw new Error(`tinybench ended in the state ${result.state}`);
  return (result.latency.p50 * 1e6) / STEPS;
}

export const innerLoops: Benchmark = {
  name: 'inner-loops',
  summary: 'the steps that every block takes, on tinybench',
  needs: [],
  rounds: 3,
  seconds: 0.3,
  async run(session: Session): Promise<Row[]> {
    const random = new Random(1);
    async function rowOf(measure: string, steps: Record<string, PredictedRead>): Promise<Row> {
      const contenders = mapValues(steps, (step) => () => nanosecondsOf(session, step));
      return { measure, unit: 'ns', samples: await inTurns(session, measure, contenders) };
    }
    return [
      await rowOf('Steps of a request', pathSteps(random)),
      await rowOf(
        "A policy's hit among 1 Mi blocks",
        mapValues(SSD_POLICIES, (create) => policyHit(random, create)),
      ),
    ];
  },
};
