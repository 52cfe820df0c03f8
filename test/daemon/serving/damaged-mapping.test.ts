import { statSync, truncateSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { startDaemon } from '../../../src/daemon/daemon.js';
import { SqliteStore } from '../../../src/mapping/sqlite-store.js';
import { formatted } from '../scenario.js';

test('a mapping that is whole only in memory is logged, and no reload closes it', async () => {
  const files = await formatted();
  const opens = vi.spyOn(SqliteStore, 'open');
  const error = vi.fn();
  const daemon = await startDaemon(loadConfig(files.configPath), { log: { ...silentLog, error } });
  onTestFinished(() => daemon.stop());
  const { engine } = daemon;
  const store = await opens.mock.results.at(-1).value;
  truncateSync(files.volumePath(), 2 * statSync(files.volumePath()).size);
  // The damage is found once the reload has decided to close the cache.
  vi.spyOn(engine, 'loaded').mockImplementationOnce(async () => {
    store.damage = 'a segment fails its checksum';
    store.onDamage();
  });
  await expect(daemon.reload()).rejects.toThrow('An alarm was raised during the reload');
  expect(error).toHaveBeenCalledWith({ alarm: 'mapping_failed' }, expect.stringMatching(/Do not restart/));

  files.configure({ cache: { mode: 'write-through' } });
  await daemon.reload();
  expect(daemon.engine).toBe(engine);
  expect(daemon.status().mode).toBe('write-through');
  files.configure({ cache: { size: `${32 * MIB}B` } });
  await expect(daemon.reload()).rejects.toThrow(/can change only while the mapping works/);
});
