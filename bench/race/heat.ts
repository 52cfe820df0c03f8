import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { KIB } from '../../src/base/units.js';
import { type Session, within } from '../harness/benchmark.js';
import { type Course, type Entrant, Lane, type Reading } from './lane.js';
import type { Round, Run } from './results.js';

/** Hit ratios are taken over two spells, as bcache adds up its counts only every 14 seconds. */
const SPELL_SECONDS = 10;
/** dm-cache's policy reviews what it holds once a minute. */
const LEAST_SPELLS = 9;
const WATCH_SECONDS = 3;
/** The hit ratio is flat once it has gained less than this on the two spells before. Chance alone gives half of it. */
const FLAT_GAIN = 0.02;
/** A transaction brings in 16 KiB or more, so one for each of these fills the cache at least once. */
const CACHE_BYTES_PER_TRANSACTION = 16 * KIB;

/** Lets every lane finish before a failure is thrown, so that none is still starting things during the clean-up. */
async function inAll<T>(lanes: Lane[], step: (lane: Lane) => Promise<T>): Promise<T[]> {
  const outcomes = await Promise.allSettled(lanes.map(step));
  return outcomes.map((outcome, index) => {
    if (outcome.status === 'fulfilled') return outcome.value;
    throw new Error(`${lanes[index].entrant.contender.name}: ${outcome.reason.message}`, { cause: outcome.reason });
  });
}

function withLanes<T>(
  outer: Session,
  course: Course,
  entrants: Entrant[],
  work: (lanes: Lane[]) => Promise<T>,
): Promise<T> {
  if (entrants.length === 0) return work([]);
  const [first, ...rest] = entrants;
  return within(outer, (session) =>
    withLanes(outer, course, rest, (lanes) => work([new Lane(session, course, first), ...lanes])),
  );
}

function hitRatio(from: Reading, to: Reading): number {
  const hits = to.hits - from.hits;
  return hits / Math.max(1, hits + to.misses - from.misses);
}

/** `figure` of each reading and the next. */
function between<T>(readings: Reading[], figure: (from: Reading, to: Reading) => T): T[] {
  return readings.slice(1).map((to, index) => figure(readings[index], to));
}

function isWarm(readings: Reading[], cacheBytes: number): boolean {
  if (readings.length <= LEAST_SPELLS) return false;
  const [first, middle, last] = [-5, -3, -1].map((index) => readings.at(index));
  const hasCache = last.hits + last.misses > 0;
  const isFilled = !hasCache || last.transactions >= cacheBytes / CACHE_BYTES_PER_TRANSACTION;
  return isFilled && hitRatio(middle, last) - hitRatio(first, middle) < FLAT_GAIN;
}

function roundOf(lane: Lane, from: Reading, to: Reading): Round {
  const latenciesMs = lane.load.latenciesMs.slice(from.transactions, to.transactions).sort((a, b) => a - b);
  return {
    seconds: to.atSeconds - from.atSeconds,
    transactions: latenciesMs.length,
    p99Ms: latenciesMs[Math.floor(0.99 * latenciesMs.length)] ?? 1000 * (to.atSeconds - from.atSeconds),
    hddSeconds: to.busySeconds - from.busySeconds,
    ssdBytes: to.ssdBytes - from.ssdBytes,
    hitRatio: hitRatio(from, to),
    checkpoints: to.checkpoints - from.checkpoints,
  };
}

/** Starts a watch on the whole machine. What it returns tells the share of the processors' time that was used. */
function watchProcessors(): () => number {
  const busyMs = (): number =>
    cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys + times.irq, 0) / cpus().length;
  const [startMs, before] = [performance.now(), busyMs()];
  return () => (busyMs() - before) / (performance.now() - startMs);
}

/** Takes a reading of every lane now and after each spell, until `isOver`. Returns each lane's readings. */
async function runSpells(
  { signal }: Session,
  lanes: Lane[],
  seconds: number,
  isOver: (readings: Reading[]) => boolean,
): Promise<Reading[][]> {
  const readings = await inAll(lanes, async (lane) => {
    await lane.watch();
    return [await lane.read()];
  });
  while (!readings.every(isOver)) {
    const endMs = performance.now() + 1000 * seconds;
    for (let leftMs = 1000 * seconds; leftMs > 0; leftMs = endMs - performance.now()) {
      await Promise.all([
        sleep(Math.min(leftMs, 1000 * WATCH_SECONDS), null, { signal }),
        inAll(lanes, (lane) => lane.watch()),
      ]);
    }
    for (const [index, reading] of (await inAll(lanes, (lane) => lane.read())).entries()) readings[index].push(reading);
  }
  return readings;
}

/** Transactions per second of each lane in turn without its disk's delays, while the others run as in the rounds. */
async function findCeilings(session: Session, lanes: Lane[], seconds: number): Promise<number[]> {
  const rates: number[] = [];
  for (const lane of lanes) {
    lane.disk.setDelays(false);
    const before = lane.load.latenciesMs.length;
    await sleep(1000 * seconds, null, { signal: session.signal });
    rates.push((lane.load.latenciesMs.length - before) / seconds);
    lane.disk.setDelays(true);
  }
  return rates;
}

/** Runs some contenders side by side and in step, so that none is measured while another warms flat out. */
export function runHeat(session: Session, course: Course, entrants: Entrant[]): Promise<Run[]> {
  const { cacheBytes, warmSeconds, rounds, roundSeconds } = course.settings;
  return withLanes(session, course, entrants, async (lanes) => {
    await inAll(lanes, (lane) => lane.prepare());
    await inAll(lanes, (lane) => lane.start());
    session.progress("warming, without the disk's delays");
    const spellSeconds = Math.min(SPELL_SECONDS, warmSeconds);
    const isOver = (readings: Reading[]): boolean =>
      isWarm(readings, cacheBytes) || readings.length > warmSeconds / spellSeconds;
    const warming = await runSpells(session, lanes, spellSeconds, isOver);

    session.progress('measuring');
    for (const lane of lanes) lane.disk.setDelays(true);
    const ceilings = await findCeilings(session, lanes, roundSeconds / 6);
    // Rules that go by latency and by the clock get time to meet the slow disk.
    await runSpells(session, lanes, roundSeconds / 2, (readings) => readings.length > 1);
    const processorShare = watchProcessors();
    const measured = await runSpells(session, lanes, roundSeconds, (readings) => readings.length > rounds);
    const processorBusy = processorShare();

    session.progress('draining');
    const drainSeconds = await inAll(lanes, (lane) => lane.drain());
    return lanes.map((lane, index) => ({
      database: course.template.database.title,
      mode: lane.entrant.mode,
      contender: lane.entrant.contender.name,
      date: new Date().toISOString(),
      warmUp: {
        flat: isWarm(warming[index], cacheBytes),
        transactions: warming[index].at(-1).transactions,
        hitRatios: warming[index].slice(2).map((to, spell) => hitRatio(warming[index][spell], to)),
      },
      undelayedPerSecond: ceilings[index],
      rounds: between(measured[index], (from, to) => roundOf(lane, from, to)),
      dirtyBytes: measured[index].map(({ dirtyBytes }) => dirtyBytes),
      drainSeconds: drainSeconds[index],
      compressionRatio: measured[index].at(-1).compressionRatio,
      processorBusy,
    }));
  });
}
