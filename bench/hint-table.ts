import { monitorEventLoopDelay } from 'node:perf_hooks';
import { Bench } from 'tinybench';
import { systemClock } from '../src/base/async/clock.js';
import { Random } from '../src/base/random.js';
import { KIB, TIB } from '../src/base/units.js';
import { DEFAULT_MAX_EXTENTS, HintTable } from '../src/hints/hint-table.js';
import type { Benchmark, Row, Session } from './harness/benchmark.js';

const EXTENT_BYTES = 512 * KIB;
const RANGES_PER_HINT = 500;
const LOOKUPS_PER_CALL = 1000;

/** The files' extents are interleaved, so that each lands in the middle of the table. */
async function filledTable(extents: number): Promise<HintTable> {
  const table = new HintTable(systemClock, { rules: [], priorities: {}, maxExtents: DEFAULT_MAX_EXTENTS });
  table.addVolume({ id: 0, name: 'data', sizeBytes: TIB });
  const files = extents / RANGES_PER_HINT;
  for (let file = 0; file < files; file++) {
    const ranges = Array.from({ length: RANGES_PER_HINT }, (_, index) => ({
      offset_bytes: (index * files + file) * EXTENT_BYTES,
      length_bytes: EXTENT_BYTES,
    }));
    await table.update({ source: 'bench', put: [{ id: `${file}`, object: `t${file}`, volume: 'data', ranges }] });
    // As between two requests on the control socket.
    await new Promise(setImmediate);
  }
  return table;
}

export const hintTable: Benchmark = {
  name: 'hint-table',
  summary: 'a look-up among a million hinted extents, and the stall while they arrive',
  needs: [],
  rounds: 1,
  seconds: 1,
  async run({ seconds }: Session): Promise<Row[]> {
    const random = new Random(1);
    const bench = new Bench({ time: seconds * 1000 });
    const delay = monitorEventLoopDelay({ resolution: 1 });
    delay.enable();
    for (const extents of [1000, 1_000_000]) {
      const { lookup } = await filledTable(extents);
      bench.add(`${extents.toLocaleString('en-US')} extents`, () => {
        for (let step = 0; step < LOOKUPS_PER_CALL; step++) lookup(0, random.below(extents) * EXTENT_BYTES);
      });
    }
    delay.disable();
    const lookups = (await bench.run()).map(({ name, result }) => [
      name,
      ['latency' in result ? (1e6 * result.latency.p50) / LOOKUPS_PER_CALL : Number.NaN],
    ]);
    return [
      { measure: 'Hint look-up at a random offset', unit: 'ns', samples: Object.fromEntries(lookups) },
      {
        measure: 'Delay of a 1 ms timer while a million extents arrive',
        unit: 'ms',
        samples: { p99: [delay.percentile(99) / 1e6], longest: [delay.max / 1e6] },
      },
    ];
  },
};
