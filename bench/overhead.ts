import { messageOf } from '../src/base/errors.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { compressedHitRows, startCompressionField } from './compression.js';
import { type Benchmark, type Row, type Session, within } from './harness/benchmark.js';
import { deepHitRows, singleHitRows, startField, writeRows } from './hits.js';
import { RANDOM_COMMITS, READ_MISSES, writeThroughRows } from './write-through.js';

const PARTS: ((session: Session) => Promise<Row[]>)[] = [
  async (session) => {
    const field = await startField(session);
    return [
      ...(await deepHitRows(session, field)),
      ...(await singleHitRows(session, field)),
      ...(await writeRows(session, field)),
    ];
  },
  (session) => writeThroughRows(session, [RANDOM_COMMITS, READ_MISSES]),
  async (session) => compressedHitRows(session, await startCompressionField(session), 32),
];

export const overhead: Benchmark = {
  name: 'overhead',
  summary: 'the main rows of ssd-hits, writes, write-through and compression, in about five minutes',
  needs: ['fio', 'qemu-nbd', 'root', ...POSTGRES_NEEDS],
  rounds: 3,
  seconds: 1.25,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const rows: Row[] = [];
    for (const part of PARTS) {
      try {
        rows.push(...(await within(session, part)));
      } catch (error) {
        // The other parts' rows took minutes, and are still worth having.
        console.log(`overhead: a part FAILED, and its rows are left out: ${messageOf(error)}`);
        process.exitCode = 1;
      }
    }
    return rows;
  },
};
