import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startDaemon, thermocline } from '../support/daemon.js';
import { needs } from '../support/tools.js';
import { databaseRequests, iolog, saveTrace } from '../support/traces.js';

test("the simulator predicts the daemon's hit ratio within 2 points", async (context) => {
  needs(context, 'fio');
  const trace = saveTrace(iolog(databaseRequests({ count: 12_000 })));
  // The volume is blank, and its zeroes would take no room.
  const cache = { size: '16MiB', compression: 'off' };
  const daemon = await startDaemon({ config: { cache, memory: { size: '2MiB' } } });
  const replay = ['--name=replay', '--ioengine=nbd', `--uri=${daemon.uri()}`, `--read_iolog=${trace}`];
  await promisify(execFile)('fio', replay);
  const { read_hits, read_misses } = await daemon.status();

  const { stdout } = await thermocline(['simulate', trace, '--cache-size=16MiB', '--memory-size=2MiB', '--json']);
  const [predicted] = JSON.parse(stdout);
  expect(predicted.reads).toBe(read_hits + read_misses);
  // Near either end, any simulator would be right.
  expect(predicted.hit_ratio).toBeGreaterThan(0.3);
  expect(predicted.hit_ratio).toBeLessThan(0.9);
  expect(Math.abs(predicted.hit_ratio - read_hits / predicted.reads)).toBeLessThan(0.02);
});
