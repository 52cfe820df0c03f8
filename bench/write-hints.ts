import { join } from 'node:path';
import type { Kind, WriteType } from '../src/policies/hint.js';
import { simulate } from '../src/simulator/simulate.js';
import { readTrace } from '../src/trace/read-trace.js';
import type { TraceRequest } from '../src/trace/request.js';
import { withSpool } from '../src/trace/spool.js';
import { MARIADB_NEEDS } from '../test/support/mariadb.js';
import { MOUNT_NEEDS } from '../test/support/mount.js';
import { MYSQL_NEEDS } from '../test/support/mysql.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { type Benchmark, inTurns, type Row, type Session, within } from './harness/benchmark.js';
import { loadTemplate, mariadb, measure, mysql, postgres, RAM_TIER_BYTES, type StartDatabase } from './hints.js';

type Rewrite = (requests: TraceRequest[]) => TraceRequest[];

const RECORDED = 'as recorded';
const LOGS: Kind[] = ['wal', 'redo', 'binlog'];
/** MySQL writes a page that it is evicting to an odd doublewrite file first, and a checkpoint's to an even one. */
const EVICTION_RULE = { path: '#ib_16384_1.dblwr', write_type: 'replacement' };

/** What no cache can beat: these kinds are never written or read at all. */
const without =
  (kinds: Kind[]): Rewrite =>
  (requests) =>
    requests.filter(({ hint }) => !kinds.includes(hint.kind));

/** Gives each write of a page the type of the doublewrite before it. */
const withWriteTypes: Rewrite = (requests) => {
  let writeType: WriteType = 'unknown';
  return requests.map((request) => {
    const { operation, hint } = request;
    if (operation !== 'write' || hint.kind === 'unknown' || LOGS.includes(hint.kind)) return request;
    if (hint.kind === 'doublewrite') writeType = hint.writeType;
    return { ...request, hint: { ...hint, writeType: hint.kind === 'doublewrite' ? 'recoverability' : writeType } };
  });
};

function writeHintsBenchmark(name: string, title: string, needs: string[], startDatabase: StartDatabase): Benchmark {
  return {
    name,
    summary: `${title}: the most that knowing why a block is written could save, in simulation`,
    needs: [...needs, ...MOUNT_NEEDS, 'nbdkit'],
    rounds: 1,
    seconds: 0,
    long: true,
    async run(session: Session): Promise<Row[]> {
      const { template, cacheBytes } = await loadTemplate(session, startDatabase);
      const tracePath = join(session.folder, 'work.trace');
      session.progress('recording');
      const trial = { startDatabase, template, cacheBytes, withAgent: true, rules: [EVICTION_RULE], tracePath };
      await within(session, (inner) => measure(inner, trial));
      const requests: TraceRequest[] = [];
      const summary = await readTrace(tracePath, {}, (batch) => void requests.push(...batch));
      const replay =
        (rewrite: Rewrite, policy = 'hybrid') =>
        (): Promise<number> =>
          withSpool(
            (add) => {
              add(rewrite(requests));
              return summary;
            },
            async (trace) => (await simulate(trace, { policy, cacheBytes, memoryBytes: RAM_TIER_BYTES })).hddSeconds,
          );
      const row = async (measure: string, contenders: Record<string, () => Promise<number>>): Promise<Row> => ({
        measure: `${title}, ${measure}`,
        unit: 'simulated HDD seconds',
        samples: await inTurns(session, name, contenders),
      });
      const asItIs = without([]);
      const rows = [
        await row('if short-lived data cost nothing', {
          [RECORDED]: replay(asItIs),
          'no logs': replay(without(LOGS)),
          'no doublewrite': replay(without(['doublewrite'])),
          'no temporary data': replay(without(['temporary'])),
          'none of them': replay(without([...LOGS, 'doublewrite', 'temporary'])),
        }),
      ];
      if (startDatabase !== mysql) return rows;
      const typed = ['tq', 'clic'].flatMap((policy) => [
        [policy, replay(asItIs, policy)],
        [`${policy} with write types`, replay(withWriteTypes, policy)],
      ]);
      return [...rows, await row('the policies that use write types', Object.fromEntries(typed))];
    },
  };
}

export const writeHints = [
  writeHintsBenchmark('pg-writes', 'PostgreSQL', POSTGRES_NEEDS, postgres),
  writeHintsBenchmark('maria-writes', 'MariaDB', MARIADB_NEEDS, mariadb),
  writeHintsBenchmark('mysql-writes', 'MySQL', MYSQL_NEEDS, mysql),
];
