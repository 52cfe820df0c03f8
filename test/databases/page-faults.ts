import { closeSync, fsyncSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { extentsOf } from '../../src/agent/files.js';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { objectsWhen, startAgent } from '../agent/attribution.js';
import { startDaemon } from '../support/daemon.js';
import { mountImage, mountVolume } from '../support/mount.js';
import { eventually, runTool } from '../support/run.js';

/** scripts/verify-proof sets it, and gets 100 faults and 40 s of load for each server. */
export const IS_PROOF = Boolean(process.env.VERIFY_PROOF);
const FAULTS = IS_PROOF ? 100 : 12;
const LOAD_SECONDS = IS_PROOF ? 40 : 2;
const SECTOR = 512;

export async function verify(daemon, ...args) {
  const { code, stdout, stderr } = await daemon.attempt('verify', '--json', ...args);
  expect(stdout, stderr).not.toBe('');
  return { code, ...JSON.parse(stdout) };
}

/** By page number: a flipped bit, a page that is partly its older version, or another page in its place. */
function drawFaults(older, newer, pageBytes) {
  const random = new Random(18);
  const pageOf = (file, number) => file.subarray(number * pageBytes, (number + 1) * pageBytes);
  const numbers = Array.from({ length: older.length / pageBytes - 1 }, (_, index) => index + 1);
  const rewritten = numbers.filter((number) => !pageOf(older, number).equals(pageOf(newer, number)));
  expect(rewritten.length).toBeGreaterThan(FAULTS);
  const faults = new Map();
  while (faults.size < FAULTS) {
    const number = random.pick(rewritten);
    const page = Buffer.from(pageOf(newer, number));
    const tearBytes = SECTOR * (1 + random.below(pageBytes / SECTOR - 1));
    // Half of the flips are in the header, where one could make a page pass for another kind.
    if (faults.size % 3 === 0) page[random.below(random.pick([24, pageBytes]))] ^= 1 << random.below(8);
    else if (faults.size % 3 === 1) pageOf(older, number).copy(page, tearBytes, tearBytes);
    else pageOf(newer, random.pick(rewritten)).copy(page);
    if (!page.equals(pageOf(newer, number))) faults.set(number, page);
  }
  return faults;
}

/** Writes to the volume's image, behind the daemon's back. */
export function plant(faults, path, image) {
  const { extents } = extentsOf(path);
  const disk = openSync(image, 'r+');
  for (const [number, page] of faults) {
    for (let at = 0; at < page.length; at += SECTOR) {
      const logical = number * page.length + at;
      const extent = extents.findLast(({ logicalBytes }) => logicalBytes <= logical);
      writeSync(disk, page, at, SECTOR, extent.physicalBytes + logical - extent.logicalBytes);
    }
  }
  fsyncSync(disk);
  closeSync(disk);
}

async function verifyUnderLoad(daemon, database, server) {
  let isOver = false;
  const load = database.load(server, LOAD_SECONDS).finally(() => (isOver = true));
  const seen = { runs: 0, rewrites: 0, good: 0 };
  const rewriting = (async () => {
    for (; !isOver; seen.rewrites++) await database.rewrite(server);
  })();
  do {
    const report = await verify(daemon);
    expect(report).toMatchObject({ code: 0, damaged: [] });
    seen.runs++;
    seen.good += report.good_pages;
    for (const [reason, count] of Object.entries(report.unchecked_pages)) seen[reason] = (seen[reason] ?? 0) + count;
  } while (!isOver);
  await Promise.all([load, rewriting]);
  expect(seen.good).toBeGreaterThan(100);
  return seen;
}

/**
 * Verifies a busy server, then plants faults in its table `victim` and holds `verify` against the server's own
 * offline tool, before and after a repair.
 */
export async function provePageChecks(database) {
  const cache = { size: '512MiB', mode: database.mode };
  const daemon = await startDaemon({ config: { cache }, volumes: { data: 1024 * MIB } });
  const mount = await mountVolume(daemon.socket, 'data', daemon.path('mnt'), { format: 'ext4' });
  await runTool('chmod', ['a+x', daemon.folder]);
  const server = await database.start(join(mount.folder, 'db'));
  const { file, older } = await database.fill(server);
  const agent = startAgent(daemon, {
    data_dir: server.dataFolder,
    interval: IS_PROOF ? '1s' : '100ms',
    volumes: { data: mount.folder },
    ...database.agentKeys(server),
  });
  await runTool('sync', ['--file-system', mount.folder]);
  await objectsWhen(daemon, (objects) => expect(Object.keys(objects).join()).toContain('victim'));
  await daemon.run('drain');
  const underLoad = database.load && (await verifyUnderLoad(daemon, database, server));

  await server.stop();
  await runTool('sync', ['--file-system', mount.folder]);
  await daemon.run('drain');
  const path = join(server.dataFolder, file);
  const newer = readFileSync(path);
  const faults = drawFaults(older, newer, database.pageBytes);
  let usedPages = 0;
  for (let at = 0; at < newer.length; at += database.pageBytes)
    if (newer.subarray(at, at + 24).some(Boolean)) usedPages++;
  await eventually('the whole table', async () => (await verify(daemon, 'victim')).good_pages >= usedPages);
  await daemon.run('warm', 'victim');
  plant(faults, path, daemon.volumePath());

  await runTool('cp', ['--sparse=always', daemon.volumePath(), daemon.path('copy.img')]);
  const copy = await mountImage(daemon.path('copy.img'), daemon.path('copy'));
  const foundOffline = await database.badPages(join(copy.folder, 'db'), file);
  await copy.release();
  const found = await verify(daemon);
  const sorted = (numbers) => [...numbers].sort((one, other) => one - other);
  expect(found.code).toBe(1);
  expect(new Set(found.damaged.map((page) => page.file))).toEqual(new Set([path]));
  expect(sorted(found.damaged.map(({ page }) => page))).toEqual(sorted(faults.keys()));
  expect(foundOffline.length).toBeGreaterThan(FAULTS / 2);
  expect(foundOffline.filter((page) => !faults.has(page))).toEqual([]);

  expect(await verify(daemon, '--repair', 'victim')).toMatchObject({ code: 0, repaired_pages: FAULTS });
  expect(agent.log).not.toContain('"subject":"verify"');
  await agent.stop();
  await mount.release();
  await daemon.run('drain');
  await daemon.stop();
  const bare = await mountImage(daemon.volumePath(), daemon.path('bare'));
  expect(await database.badPages(join(bare.folder, 'db'), file)).toEqual([]);
  expect(readFileSync(join(bare.folder, 'db', file)).equals(newer)).toBe(true);
  const { good_pages, unchecked_pages } = found;
  console.info({ underLoad, planted: FAULTS, foundOffline: foundOffline.length, good_pages, unchecked_pages });
}
