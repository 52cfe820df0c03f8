import { type Comparison, inTurns, mapValues, type Row, type Session, samplesOf, US } from './benchmark.js';
import { type Child, cpuSeconds, storedBytes } from './child.js';
import { type FioResult, fio, type Job, lasting } from './fio.js';

const BASELINE = 'baseline build';
export const RAW = 'the device, without NBD';

const WARM_UP_SECONDS = 1.5;
const TRIAL_SECONDS = 1;

export interface Contender {
  /** An NBD URI, or the path of a file that is used directly. */
  readonly uri: string;
  /** The server whose processor time and writes are counted. */
  readonly child?: Child;
  /** Takes the place of a plain run of fio. */
  run?(job: Job): Promise<FioResult>;
  /** Ends the background work that a run left, which would slow the next contender. It is not measured. */
  settle?(): Promise<void>;
}

export type Contenders = Record<string, Contender>;

interface Result extends FioResult {
  readonly cpuUs?: number;
  readonly storedBytes?: number;
}

export type Results = Record<string, Result[]>;

/** Starts something for this build and, if `--baseline` names one, for that build too. */
export async function forEachBuild<T>(
  { baseline }: Session,
  start: (build: string | undefined) => Promise<T>,
  nameSuffix = '',
): Promise<Record<string, T>> {
  const ours = { [US + nameSuffix]: await start(undefined) };
  return baseline ? { ...ours, [BASELINE + nameSuffix]: await start(baseline) } : ours;
}

async function runOnce({ uri, child, run, settle }: Contender, job: Job): Promise<Result> {
  const usage = (): number[] => (child ? [1e6 * cpuSeconds(child.pid), storedBytes(child.pid)] : []);
  // An fsync of a file would also commit its times, which no server does.
  const own = job.fsync && !uri.startsWith('nbd+') ? { ...job, fsync: 0, fdatasync: job.fsync } : job;
  const before = usage();
  const result = await (run ? run(own) : fio(uri, own));
  const [cpuUs, stored] = usage().map((after, index) => (after - before[index]) / result.requests);
  await settle?.();
  return { ...result, cpuUs, storedBytes: stored };
}

/** Lets a daemon compile the code that the job runs, as one that has been up for a minute has. */
export async function warmUp(session: Session, job: Job, contenders: Contenders): Promise<void> {
  if (session.quick) return;
  for (const contender of Object.values(contenders)) await runOnce(contender, lasting(WARM_UP_SECONDS, job));
}

export function contest(session: Session, label: string, job: Job, contenders: Contenders): Promise<Results> {
  const timed = lasting(session.seconds, job);
  return inTurns(
    session,
    label,
    mapValues(contenders, (contender) => () => runOnce(contender, timed)),
  );
}

/** The name of the fastest in one trial of the job. */
export async function fastestOf(session: Session, label: string, job: Job, contenders: Contenders): Promise<string> {
  const names = Object.keys(contenders);
  if (names.length === 1) return names[0];
  const results = await contest({ ...session, rounds: 1, seconds: TRIAL_SECONDS }, `${label}, trial`, job, contenders);
  return names.toSorted((a, b) => results[b][0].perSecond - results[a][0].perSecond)[0];
}

type Target = Pick<Comparison, 'atLeast' | 'atMost'>;

/** Compares every build with the peer. Only this build is held to the target. */
export function against(results: Results, peer: string, target: Target = {}): Comparison[] {
  return Object.keys(results)
    .filter((name) => name.startsWith(US) || name.startsWith(BASELINE))
    .map((of) => ({ of, to: peer, ...(of.startsWith(US) && target) }));
}

export function rateRow(measure: string, results: Results, comparisons: Comparison[]): Row {
  return { measure, unit: 'requests/s', samples: samplesOf(results, (result) => result.perSecond), comparisons };
}

export function timeRow(measure: string, results: Results, comparisons: Comparison[]): Row {
  const samples = samplesOf(results, (result) => 1000 / result.perSecond);
  return { measure: `${measure}: mean time`, unit: 'ms', samples, comparisons };
}

function ofServers(results: Results): Results {
  return Object.fromEntries(Object.entries(results).filter(([, [first]]) => first.cpuUs !== undefined));
}

export function cpuRow(measure: string, results: Results): Row {
  const samples = samplesOf(ofServers(results), (result) => result.cpuUs);
  return { measure: `${measure}: the server's processor time`, unit: 'µs a request', samples };
}

export function wearRow(measure: string, results: Results): Row {
  const samples = samplesOf(ofServers(results), (result) => result.storedBytes);
  return { measure: `${measure}: written to the SSD`, unit: 'bytes a request', samples };
}
