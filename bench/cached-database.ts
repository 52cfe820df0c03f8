import { join } from 'node:path';
import { formatSize, MIB } from '../src/base/units.js';
import { MOUNT_NEEDS, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Database, loadTemplate, postgres, VOLUME_BYTES } from './databases.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session, US } from './harness/benchmark.js';
import { startDaemon } from './harness/daemon.js';
import { fio, RANDOM_READS } from './harness/fio.js';
import { sparseImage } from './harness/images.js';
import { EXPORT, startQemuNbd } from './harness/peers.js';

const PEER = 'qemu-nbd';
const LEAST_HIT_RATIO = 0.99;

async function startOn(session: Session, socket: string, name: string): Promise<Database> {
  const mount = await mountVolume(socket, EXPORT, join(session.folder, name));
  session.cleanup.add(mount.release);
  const database = await postgres(session, join(mount.folder, 'db'), true);
  session.cleanup.add(database.kill);
  await database.run(Math.ceil(session.seconds / 2));
  return database;
}

export const cachedPgbench: Benchmark = {
  name: 'all-cached',
  summary: 'pgbench in write-back with all of its data cached, against the SSD through qemu-nbd',
  needs: ['fio', 'qemu-nbd', ...POSTGRES_NEEDS, ...MOUNT_NEEDS],
  rounds: 3,
  seconds: 8,
  async run(session: Session): Promise<Row[]> {
    session.progress('loading the data');
    const [image, copy] = ['ours.img', 'peer.img'].map((name) => join(session.folder, name));
    const dataBytes = await loadTemplate(session, postgres, await sparseImage(image, VOLUME_BYTES));
    // No holes, which the peer would have to fill as its log grows.
    await runTool('cp', ['--sparse=never', image, copy]);
    await runTool('sync', [image, copy]);

    session.progress('warming the cache');
    const options = { cacheBytes: 1.25 * VOLUME_BYTES, ramBytes: 4 * MIB, volumes: { [EXPORT]: image } };
    const daemon = await startDaemon(session, options);
    await fio(daemon.uri, { ...RANDOM_READS, iodepth: 8 });
    const databases = {
      [US]: await startOn(session, daemon.socket, 'ours'),
      [PEER]: await startOn(session, (await startQemuNbd(session, copy, 'native')).socket, 'peer'),
    };
    const before = await daemon.status();
    const contenders = mapValues(databases, (database) => async () => {
      const rate = await database.run(Math.ceil(session.seconds));
      // Otherwise the writes that one has put off would share the disk with the next.
      await runTool('sync', []);
      await daemon.drain(EXPORT);
      return rate;
    });
    const samples = await inTurns(session, 'pgbench', contenders);
    const after = await daemon.status();
    const [hits, misses] = [after.read_hits - before.read_hits, after.read_misses - before.read_misses];
    if (hits < LEAST_HIT_RATIO * (hits + misses)) throw new Error(`${misses} reads missed, and ${hits} hit`);
    return [
      {
        measure: `pgbench, ${formatSize(dataBytes)}, all cached, write-back`,
        unit: 'transactions/s',
        samples,
        comparisons: [{ of: US, to: PEER, atLeast: 0.95 }],
      },
    ];
  },
};
