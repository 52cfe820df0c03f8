import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { GIB } from '../../../src/base/units.js';
import { SsdWear } from '../../../src/daemon/estimates/ssd-wear.js';
import { scratchFolder } from '../../support/tools.js';

const HOUR_MS = 3_600_000;

it('keeps the total across restarts, gives the rate of the last day, and starts again for another drive', async () => {
  const folder = scratchFolder();
  let [nowMs, writtenBytes] = [0, 0];
  const start = (name = 'serial 1') => {
    writtenBytes = 0;
    const wear = new SsdWear(
      folder,
      { name, sizeBytes: 48 * GIB },
      () => writtenBytes,
      () => nowMs,
    );
    wear.load();
    return wear;
  };
  const work = async (wear, hours, gibAnHour) => {
    for (let hour = 0; hour < hours; hour++) {
      [nowMs, writtenBytes] = [nowMs + HOUR_MS, writtenBytes + gibAnHour * GIB];
      await wear.save();
    }
  };
  expect(start().report()).toMatchObject({ lifetime_written_bytes: 0, drive_writes_per_day: null });
  await work(start(), 10, 1);
  expect(start().report()).toMatchObject({ lifetime_written_bytes: 10 * GIB, drive_writes_per_day: 0.5 });
  await work(start(), 24, 4);
  expect(start().report()).toMatchObject({ lifetime_written_bytes: 106 * GIB, drive_writes_per_day: 2 });
  expect(start('serial 2').report().lifetime_written_bytes).toBe(0);

  writeFileSync(join(folder, 'ssd-wear.json'), '{"version": 2}');
  expect(start).toThrow('newer Thermocline');
});
