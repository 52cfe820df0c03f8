// Shows that the crash simulation can fail: removes each sync and ordering rule from a copy of the source, in turn,
// and expects the simulation to catch it. Usage: node scripts/crash-mutations.js [SEEDS] [PART OF A RULE'S NAME]
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const [seeds = '4000', wanted = ''] = process.argv.slice(2);
const root = join(import.meta.dirname, '..');
const mutations = JSON.parse(readFileSync(join(root, 'test/crash/mutations.json'), 'utf8'));
const copy = mkdtempSync(join(tmpdir(), 'thermocline-mutations-'));
try {
  for (const path of ['src', 'test/crash', 'package.json'])
    cpSync(join(root, path), join(copy, path), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'));
  for (const { rule, file, find, put } of mutations.filter((mutation) => mutation.rule.includes(wanted))) {
    const path = join(copy, 'src', file);
    const original = readFileSync(path, 'utf8');
    writeFileSync(path, original.replace(find, put));
    const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--pool=threads', 'test/crash/crash.test.ts'];
    const run = spawnSync(process.execPath, vitest, {
      // A corrupt mapping can send the engine into an endless loop. This allows several times a whole run.
      timeout: 20_000 + Number(seeds) * 150,
      killSignal: 'SIGKILL',
      cwd: copy,
      env: { ...process.env, CRASH_SEEDS: `1-${seeds}` },
      encoding: 'utf8',
    });
    writeFileSync(path, original);
    const seed = /Replay: CRASH_SEEDS=(\d+)/.exec(run.stdout + run.stderr)?.[1];
    const verdict = seed ? `caught by seed ${seed}` : run.signal && 'did not end';
    console.log(`${verdict ?? 'NOT CAUGHT'}\t${rule}`);
    if (!verdict) process.exitCode = 1;
  }
} finally {
  rmSync(copy, { recursive: true, force: true });
}
