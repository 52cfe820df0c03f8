import { expect, test } from 'vitest';
import { sleep } from '../../src/base/async/clock.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { RequestPacer } from '../../src/simulator/pacer.js';

/** When each `[issuedMs, completedMs]` starts if every request takes 10 ms. */
async function startTimes(times) {
  const clock = new VirtualClock();
  const pacer = new RequestPacer(clock, () => clock.nowMs() < 12_000);
  const starts = [];
  const start = () => {
    starts.push(clock.nowMs());
    return sleep(clock, 10);
  };
  const play = async () => {
    for (const [issuedMs, completedMs] of times) await pacer.issue({ issuedMs, completedMs }, start);
    await pacer.settle();
  };
  await clock.run(play());
  return starts;
}

test('requests overlap only where they did in the trace', async () => {
  expect(
    await startTimes([
      [0, 3],
      [1, 2],
      [2.5, 4],
      [50, 51],
    ]),
  ).toEqual([0, 1, 11, 50]);
});

test('without completion times they go one at a time, and a pause ends once the engine is idle', async () => {
  expect(await startTimes([[0], [0], [1e9]])).toEqual([0, 10, 15_020]);
});
