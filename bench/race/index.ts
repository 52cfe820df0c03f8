import { cpus, release } from 'node:os';
import { messageOf } from '../../src/base/errors.js';
import { MOUNT_NEEDS } from '../../test/support/mount.js';
import { findTool } from '../../test/support/tools.js';
import { type Benchmark, median, type Row, type Session } from '../harness/benchmark.js';
import { formatFigure } from '../harness/report.js';
import { DATABASES, heatsOf, nameOf } from './field.js';
import { buildGuestImage } from './guest.js';
import { runHeat } from './heat.js';
import type { Course, Entrant } from './lane.js';
import { ResultFile, type Run } from './results.js';
import { rowsOf } from './rows.js';
import { type RaceOptions, settingsOf } from './settings.js';
import { makeTemplate } from './template.js';

/** Below this, the race needs a larger --slowdown or fewer --lanes. */
const LEAST_BUSY_PERCENT = 85;

/** Debian's package for each program. */
const PACKAGES: Record<string, string> = {
  'qemu-system-x86_64': 'qemu-system-x86',
  cc: 'gcc',
  busybox: 'busybox-static',
  cpio: 'cpio',
  depmod: 'kmod',
  dmsetup: 'dmsetup',
  'make-bcache': 'bcache-tools',
  e2fsck: 'e2fsprogs',
  pg_resetwal: 'postgresql',
  mariadbd: 'mariadb-server',
};

function expectTools(): void {
  const missing = Object.keys(PACKAGES).filter((tool) => !findTool(tool));
  if (missing.length === 0) return;
  throw new Error(
    `it needs ${missing.join(', ')}. Run: apt-get install ${missing.map((tool) => PACKAGES[tool]).join(' ')}`,
  );
}

function summaryOf({ contender, rounds, warmUp }: Run): string {
  const rates = rounds.map(({ transactions, seconds }) => formatFigure(transactions / seconds));
  const busy = Math.round(100 * median(rounds.map(({ hddSeconds, seconds }) => hddSeconds / seconds)));
  const doubts = [!warmUp.flat && 'NOT FULLY WARM', busy < LEAST_BUSY_PERCENT && 'NOT ONLY THE DISK LIMITS IT'];
  return [`${contender}: ${rates.join(', ')} transactions/s`, `the disk ${busy}% busy`, ...doubts.filter(Boolean)].join(
    '; ',
  );
}

/** A heat that fails is left out, and the others go on. */
async function tryHeat(session: Session, course: Course, entrants: Entrant[]): Promise<Run[]> {
  session.progress(entrants.map((entrant) => nameOf(course.template.database, entrant)).join(' | '));
  try {
    return await runHeat(session, course, entrants);
  } catch (error) {
    session.signal.throwIfAborted();
    session.progress(`FAILED, and can be repeated with --only: ${messageOf(error)}`);
    process.exitCode = 1;
    return [];
  }
}

async function runRace(session: Session, options: RaceOptions): Promise<Row[]> {
  expectTools();
  const settings = settingsOf(session, options);
  const only = new RegExp(options.only ?? '', 'i');
  const databases = DATABASES.filter((database) => heatsOf(database, only, settings.lanes).length > 0);
  if (databases.length === 0)
    throw new Error('--only matches no run. One is called "MariaDB write-back bcache, tuned".');

  session.progress('building the guest');
  const image = await buildGuestImage(session.folder);
  const machine = { cpu: cpus()[0]?.model, cores: cpus().length, kernel: release(), node: process.version };
  const guest = { guestKernel: image.kernel, accelerator: image.accelerator };
  const results = new ResultFile(options.results, { ...settings, ...machine, ...guest });
  for (const database of databases) {
    session.progress(`loading ${database.title}`);
    const template = await makeTemplate(session, database, settings);
    for (const entrants of heatsOf(database, only, settings.lanes)) {
      const runs = await tryHeat(session, { settings, image, template }, entrants);
      if (runs.length > 0) results.add(runs, rowsOf);
      for (const run of runs) session.progress(summaryOf(run));
    }
  }
  return rowsOf(results.runs);
}

export function race(options: () => RaceOptions): Benchmark {
  return {
    name: 'race',
    summary: 'PostgreSQL and MariaDB on a modelled HDD: bare, and behind bcache, dm-cache and Thermocline',
    needs: MOUNT_NEEDS,
    rounds: 3,
    seconds: 30,
    long: true,
    heedsSignal: true,
    run: (session) => runRace(session, options()),
  };
}
