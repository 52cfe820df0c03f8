import { sleep } from '../../src/base/async/clock.js';

/** Longer than a log's tail stays out of the journal, and then longer than two of the engine's ticks. */
const [FIRST_WAIT_MS, QUIET_MS] = [11_000, 2100];

/** How much of each volume is cached, and which of it is dirty. */
export async function describeContent(engine) {
  await engine.loaded();
  const volumes = engine
    .status()
    .volumes.map(async ({ id, cachedBlocks }) => [cachedBlocks, await engine.ranges(id, 'dirty')]);
  return JSON.stringify(await Promise.all(volumes));
}

/** What the cache holds once its devices have been idle for a while. No crash may then change it (promise 5). */
export async function contentAtRest(life, engine) {
  await sleep(life.clock, FIRST_WAIT_MS);
  for (let tries = 0; tries < 5 && !life.isOver; tries++) {
    const { operations, pending } = life;
    await sleep(life.clock, QUIET_MS);
    const content = await describeContent(engine);
    if (pending === 0 && life.operations === operations && !life.isOver) return content;
  }
}
