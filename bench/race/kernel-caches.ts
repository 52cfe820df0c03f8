import { join } from 'node:path';
import { KIB, MIB, SECTOR_BYTES } from '../../src/base/units.js';
import { randomImage, sparseImage } from '../harness/images.js';
import type { CacheState, Contender, Ground, Stack } from './contender.js';
import { Guest } from './guest.js';

const [HDD, SSD, METADATA] = ['/dev/vda', '/dev/vdb', '/dev/vdc'];
const BCACHE = '/sys/block/bcache0/bcache';

/** The disk gets the scheduler that Linux gives a real one. */
async function boot({ session, image, disk }: Ground, files: string[]): Promise<Guest> {
  const drives = [{ socket: disk.socket, writeCache: false }, ...files.map((file) => ({ file }))];
  const guest = await Guest.start(session, image, drives);
  await guest.run(
    'echo mq-deadline >/sys/block/vda/queue/scheduler',
    'echo 1 >/sys/block/vda/queue/rotational',
    'echo 256 >/sys/block/vda/queue/nr_requests',
  );
  return guest;
}

/** Written through, so that no write waits for the host's filesystem to find it room. */
const makeSsd = ({ session, cacheBytes }: Ground): Promise<string> =>
  randomImage(join(session.folder, 'ssd.img'), cacheBytes);

export const bareDisk: Contender = {
  name: 'bare disk',
  start: async (ground) => ({
    guest: await boot(ground, []),
    devices: HDD,
    state: async () => ({ hits: 0, misses: 0, dirtyBytes: 0 }),
    startDrain: async () => {},
  }),
};

async function bcacheState(guest: Guest): Promise<CacheState> {
  const counts = ['hits', 'bypass_hits', 'misses', 'bypass_misses'].map((name) => `stats_total/cache_${name}`);
  const fields = (await guest.run(`cd ${BCACHE}`, `cat dirty_data ${counts.join(' ')}`)).split(/\s+/);
  const [dirty, hits, bypassHits, misses, bypassMisses] = fields.map(Number.parseFloat);
  const dirtyBytes = Math.round(dirty * KIB ** (1 + 'kMGT'.indexOf(fields[0].at(-1))));
  return { hits: hits + bypassHits, misses: misses + bypassMisses, dirtyBytes };
}

/** Halves the bucket until the cache has more than `leastBuckets`. */
function fitBucket(bucketBytes: number, leastBuckets: number, cacheBytes: number): number {
  return cacheBytes > leastBuckets * bucketBytes ? bucketBytes : fitBucket(bucketBytes / 2, leastBuckets, cacheBytes);
}

function bcacheWith(name: string, bucketBytes: number, leastBuckets: number, tuning: string[]): Contender {
  return {
    name,
    offsetBytes: 8 * KIB,
    async start(ground: Ground): Promise<Stack> {
      const guest = await boot(ground, [await makeSsd(ground)]);
      await guest.run(
        'modprobe -a crc32c bcache',
        `make-bcache --bucket ${fitBucket(bucketBytes, leastBuckets, ground.cacheBytes)} --cache ${SSD} --bdev ${HDD}`,
        `for device in ${SSD} ${HDD}; do echo $device >/sys/fs/bcache/register; done`,
        `until [ -e ${BCACHE}/cache ]; do sleep 0.1; done`,
        `cd ${BCACHE}`,
        `echo ${ground.mode.replace('-', '')} >cache_mode`,
        ...tuning,
      );
      return {
        guest,
        devices: '/dev/bcache0',
        ssdWriter: guest.pid,
        state: () => bcacheState(guest),
        startDrain: () => guest.run(`cd ${BCACHE}`, 'echo 0 >writeback_percent', 'echo 0 >writeback_delay'),
      };
    },
  };
}

/** A small cache cannot have the default bucket, as bcache refuses 512 of them or fewer. */
export const bcache = bcacheWith('bcache', 512 * KIB, 512, []);

/**
 * "Troubleshooting performance" in the kernel's bcache.rst: bypass the cache neither for sequential I/O, such as a log,
 * nor for a congested SSD, which under emulation it may seem. make-bcache(8): smaller buckets use the cache better.
 * A `writeback_percent` of 40 gained nothing here, so it stays at 10.
 */
export const tunedBcache = bcacheWith('bcache, tuned', 128 * KIB, 2048, [
  'echo 0 >sequential_cutoff',
  'echo 0 >cache/congested_read_threshold_us',
  'echo 0 >cache/congested_write_threshold_us',
]);

async function dmCacheState(guest: Guest, chunkBytes: number): Promise<CacheState> {
  const fields = (await guest.run('dmsetup status cached')).split(' ').map(Number);
  return { hits: fields[7], misses: fields[8], dirtyBytes: fields[13] * chunkBytes };
}

function dmCacheWith(name: string, chunkBytes: number, migrationBytes: number): Contender {
  return {
    name,
    async start(ground: Ground): Promise<Stack> {
      // On top of the cache's size, as Thermocline's mapping is.
      const metadataBytes = 8 * MIB * Math.ceil(ground.cacheBytes / (4096 * MIB));
      const metadata = await sparseImage(join(ground.session.folder, 'metadata.img'), metadataBytes);
      const guest = await boot(ground, [await makeSsd(ground), metadata]);
      const target = `cache ${METADATA} ${SSD} ${HDD} ${chunkBytes / SECTOR_BYTES} 2 metadata2 ${ground.mode.replace('-', '')}`;
      const table = (policy: string, bytes: number): string =>
        `--table "0 $(blockdev --getsz ${HDD}) ${target} ${policy} 2 migration_threshold ${bytes / SECTOR_BYTES}"`;
      await guest.run(
        'modprobe -a crc32c dm-cache dm-cache-smq',
        `dmsetup --noudevsync create cached ${table('smq', migrationBytes)}`,
      );
      return {
        guest,
        devices: '/dev/dm-0',
        ssdWriter: guest.pid,
        state: () => dmCacheState(guest, chunkBytes),
        startDrain: () =>
          guest.run(
            'dmsetup --noudevsync suspend cached',
            `dmsetup --noudevsync reload cached ${table('cleaner', ground.cacheBytes)}`,
            'dmsetup --noudevsync resume cached',
          ),
      };
    },
  };
}

/** As LVM sets it up. */
export const dmCache = dmCacheWith('dm-cache', 64 * KIB, MIB);

/** lvmcache(7): chunks larger than the requests waste the cache, and the migration threshold may be raised. */
export const tunedDmCache = dmCacheWith('dm-cache, tuned', 32 * KIB, 8 * MIB);
