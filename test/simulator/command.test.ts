import { spawnSync } from 'node:child_process';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { thermocline } from '../support/daemon.js';
import { saveTrace } from '../support/traces.js';

/** The reference string of operating-system textbooks: in three frames LRU misses 12 times and the optimum 9. */
const TEXTBOOK = [...'70120304230321201701'].map((page) => `${page} 1 0 0\n`).join('');

test('policies and sizes run side by side on gzip from standard input', () => {
  const args = 'simulate - --unit 512 --cache-size 1536,2KiB --policy LRU,belady,none --policy-only --json'.split(' ');
  const { stdout } = spawnSync(process.execPath, [packagePath('dist/cli.js'), ...args], { input: gzipSync(TEXTBOOK) });
  expect(JSON.parse(stdout).map((run) => [run.policy, run.cache_bytes, run.reads, run.read_misses])).toEqual([
    ['lru', 1536, 20, 12],
    ['belady', 1536, 20, 9],
    ['none', 0, 20, 20],
    ['lru', 2048, 20, 8],
    ['belady', 2048, 20, 8],
  ]);
});

test('the table shows the hit ratio', async () => {
  const { stdout } = await thermocline([
    'simulate',
    saveTrace(TEXTBOOK),
    '--cache-size=12K',
    '--policy=lru',
    '--policy-only',
  ]);
  expect(stdout).toMatch(/^20 reads and 0 writes on 1 volume \(arc trace\)/);
  expect(stdout).toMatch(/^lru +12 KiB +- +40\.00% +12 /m);
});

test('an assumed unit is stated, and so is a size that means bytes', async () => {
  const simulate = (...flags) => thermocline(['simulate', saveTrace(TEXTBOOK), '--cache-size=4M', '--json', ...flags]);
  expect((await simulate()).stderr).toContain('Assuming that one address in this arc trace is 4 KiB');
  expect((await simulate('--unit=8K', '--memory-size=512')).stderr).toMatch(/^warning: .* means 512 bytes.*\n$/);
});

test('a mode and a policy may be spelled as in the configuration file', async () => {
  const flags = ['--cache-size=4M', '--mode=WriteThrough', '--policy=S3-FIFO'];
  const { stdout } = await thermocline(['simulate', saveTrace(TEXTBOOK), ...flags]);
  expect(stdout).toMatch(/^s3fifo +4 MiB.*modelled: write-through/ms);
});

test('a buffer pool takes the misses of LRU, above the bare policy or the engine', async () => {
  const pool = [
    '--unit=32K',
    '--block-size=32K',
    '--buffer-pool=96K',
    '--cache-size=4M',
    '--policy=cac,none',
    '--json',
  ];
  for (const flags of [pool, [...pool, '--policy-only']]) {
    const { stdout } = await thermocline(['simulate', saveTrace(TEXTBOOK), ...flags]);
    expect(JSON.parse(stdout).map((run) => run.reads)).toEqual([12, 12]);
  }
});

test.each([
  ['--cache-size 1GiB --buffer-pool 512', /cannot be 512 B/],
  ['--cache-size 1GiB --buffer-pool 1M --buffer-pool-policy gd2l', /Add --policy-only/],
  ['--cache-size 1GiB --policy constructor', /no policy "constructor".*\nChoose from: .*lru/],
  ['--cache-size lots', /Write a size/],
  ['--cache-size 384', /at least 1 MiB, not 384 B/],
  ['--cache-size 1PiB', /needs .* of memory/],
  ['--cache-size 1GiB --block-size 5000', /no blocks of/],
  ['--cache-size 1GiB --format spc', /line 1 .* as spc/],
])('%s is refused without a stack trace', async (flags, message) => {
  const { code, stderr } = await thermocline(['simulate', saveTrace(TEXTBOOK), ...flags.split(' ')]);
  expect(code).toBe(1);
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/\n\s+at /);
});
