import { expect, test, vi } from 'vitest';
import { ComebackWorld } from './comeback-world.js';

const current = vi.hoisted(() => ({ world: undefined }));
vi.mock('../../src/devices/local/open-device.js', () => ({ openDevice: async () => current.world.device }));

const [first, last = first] = (process.env.CRASH_SEEDS ?? '1-20').split('-').map(Number);

test('the promises hold when volumes come back changed', { timeout: 120_000 + (last - first) * 1000 }, async () => {
  let strangerReads = 0;
  for (let seed = first; seed <= last; seed++) {
    const world = new ComebackWorld(seed);
    current.world = world;
    const replay = `Replay: CRASH_SEEDS=${seed} npx vitest run test/crash/comebacks`;
    await expect(world.clock.run(world.run()), replay).resolves.toBeUndefined();
    strangerReads += world.port.strangerReads;
  }
  if (last > first) expect(strangerReads).toBeGreaterThan(0);
});
