import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** fio's own options, without their dashes. */
export type Job = Record<string, string | number>;

export interface FioResult {
  /** Reads and writes; flushes are not counted. */
  readonly requests: number;
  readonly perSecond: number;
  readonly readP99Ms: number;
}

export const RANDOM_READS: Job = { rw: 'randread', bs: '8k', iodepth: 32 };
export const RANDOM_WRITES: Job = { ...RANDOM_READS, rw: 'randwrite' };

let seed = 0;

export function nbdUri(socket: string, name = ''): string {
  return `nbd+unix:///${name}?socket=${socket}`;
}

/** `uri` may also be the path of a file, which is then used directly. */
export function fioCommand(uri: string, job: Job): string[] {
  const target = uri.startsWith('nbd+')
    ? { ioengine: 'nbd', uri }
    : { ioengine: 'libaio', direct: 1, filename: uri.replaceAll(':', '\\:') };
  // A fresh seed for each run, or a cache would see the same requests again. fio 3.33 heeds it only
  // with randrepeat off.
  const all = { name: 'bench', ...target, randrepeat: 0, randseed: ++seed, thread: 1, group_reporting: 1, ...job };
  return ['fio', '--output-format=json', ...Object.entries(all).map(([name, value]) => `--${name}=${value}`)];
}

/** The job, kept up for a time. */
export function lasting(seconds: number, job: Job): Job {
  return { ...job, time_based: 1, norandommap: 1, runtime: `${Math.round(seconds * 1000)}ms` };
}

/** With `during`, the job is cut short when that ends. */
export async function fio(uri: string, job: Job, during?: () => Promise<void>): Promise<FioResult> {
  const [tool, ...args] = fioCommand(uri, job);
  const running = promisify(execFile)(tool, args);
  const finished = running.catch((error) => {
    if (running.child.killed) return error;
    throw new Error(error.message + error.stdout);
  });
  const [{ stdout: output }] = await Promise.all([finished, during?.().finally(() => running.child.kill('SIGINT'))]);
  const [{ read, write }] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  return {
    requests: read.total_ios + write.total_ios,
    perSecond: read.iops + write.iops,
    readP99Ms: read.clat_ns.percentile?.['99.000000'] / 1e6,
  };
}
