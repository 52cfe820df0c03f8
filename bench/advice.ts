import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../src/base/files/package-path.js';
import { Random } from '../src/base/random.js';
import { GIB, KIB } from '../src/base/units.js';
import { runTool } from '../test/support/run.js';
import { type Benchmark, inTurns, type Row, type Session, samplesOf } from './harness/benchmark.js';

const CLI = packagePath('dist/cli.js');

/** Skewed 8 KiB requests over 1.5 GiB, three in ten of them writes. */
function writeTrace(path: string, requests: number): void {
  const random = new Random(1);
  const pages = (1.5 * GIB) / (8 * KIB);
  const line = (): string =>
    `/volume ${random.chance(0.3) ? 'write' : 'read'} ${Math.floor(pages * random.next() ** 3) * 8 * KIB} ${8 * KIB}\n`;
  writeFileSync(path, 'fio version 2 iolog\n/volume add\n');
  for (let done = 0; done < requests; done += 1000) appendFileSync(path, Array.from({ length: 1000 }, line).join(''));
}

async function timeAdvice({ folder }: Session, requests: number): Promise<{ seconds: number; peakMib: number }> {
  const [trace, usage] = [join(folder, 'generated.iolog'), join(folder, 'usage')];
  writeTrace(trace, requests);
  await runTool('time', ['--format=%e %M', `--output=${usage}`, process.execPath, CLI, 'advise', trace, '--json']);
  const [seconds, peakKib] = readFileSync(usage, 'utf8').split(' ').map(Number);
  return { seconds, peakMib: peakKib / KIB };
}

export const adviceSpeed: Benchmark = {
  name: 'advice-speed',
  summary: 'the time and memory that advise takes for a trace, and for one ten times as long',
  needs: ['time'],
  rounds: 1,
  seconds: 1,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const requests = session.quick ? 10_000 : 400_000;
    const [short, long] = [requests, 10 * requests].map((count) => `${count.toLocaleString('en-US')} requests`);
    const results = await inTurns(session, 'advise', {
      [short]: () => timeAdvice(session, requests),
      [long]: () => timeAdvice(session, 10 * requests),
    });
    return [
      {
        measure: 'Time to advise',
        unit: 's',
        samples: samplesOf(results, ({ seconds }) => seconds),
        comparisons: [
          { of: short, atMost: 30 },
          { of: long, to: short, atMost: 12 },
        ],
      },
      { measure: 'Peak memory', unit: 'MiB', samples: samplesOf(results, ({ peakMib }) => peakMib) },
    ];
  },
};
