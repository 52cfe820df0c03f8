import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { KIB, MIB } from '../../../src/base/units.js';
import { fuseDriver } from '../../../src/host/attach/fuse-driver.js';
import { bytesAt, formatted, liveStatus, nbdkit, overwrite, SOME, verify, write } from '../../daemon/scenario.js';
import { MOUNT_NEEDS } from '../../support/mount.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';

// Only other processes touch the devices, so that a test can always go on to abort a connection that hangs.

const [FIRST] = SOME;
const sysfs = (device, name) => readFileSync(`/sys/block/${basename(device)}/${name}`, 'utf8').trim();
const inFlight = (device) => sysfs(device, 'inflight').split(/\s+/).map(Number);
/** Direct I/O, with no flush unless a command asks for one. */
const io = (device, ...commands) =>
  runTool('qemu-io', ['-f', 'raw', '-t', 'none', ...commands.flatMap((command) => ['-c', command]), device]);
const readBlock = (device) => runTool('dd', [`if=${device}`, 'of=/dev/null', 'bs=4k', 'count=1', 'iflag=direct']);

async function attached(context, { options = {}, prepare = async (_daemon) => {}, restartSeconds = 60 } = {}) {
  needs(context, ...MOUNT_NEEDS, 'qemu-io');
  const daemon = await formatted(options);
  await prepare(daemon);
  await daemon.start();
  const target = { stateDir: daemon.stateDir, socketPath: daemon.socket, volume: 'data' };
  onTestFinished(async () => {
    await fuseDriver.abort(target);
    await fuseDriver.disconnect(target);
  });
  return { daemon, target, device: await fuseDriver.connect(target, restartSeconds) };
}

function holderOf(daemon) {
  const isHolder = (pid) =>
    readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(`thermocline-holder\0${daemon.stateDir}\0`);
  return readdirSync('/proc').find((pid) => /^\d+$/.test(pid) && existsSync(`/proc/${pid}`) && isHolder(pid));
}

/** Puts nbdkit with these filters before the volume's file. */
const behind =
  (filters, ...parameters) =>
  async (daemon) => {
    const path = await nbdkit(
      daemon.volumePath(),
      filters,
      ...parameters.map((one) => one.replace('@', daemon.folder)),
    );
    daemon.configure({ volume: [{ name: 'data', path }] });
    await daemon.run('init', '--force');
  };

test('requests of any aligned size reach the same volume as the socket, past the page cache', async (context) => {
  const { daemon, device, target } = await attached(context);
  expect([sysfs(device, 'size'), sysfs(device, 'loop/dio')]).toEqual([String((64 * MIB) / 512), '1']);
  expect(readFileSync('/proc/self/mountinfo', 'utf8')).not.toContain(basename(sysfs(device, 'loop/backing_file')));
  await io(device, 'write -P 1 512 3M', 'write -P 2 1024 512', `write -P 3 ${64 * MIB - 512} 512`);
  await verify(daemon.uri(), 1, [1536], 3 * MIB - KIB);
  await verify(daemon.uri(), 2, [1024], 512);
  await write(daemon.uri(), 4, [4096]);
  await io(device, 'read -P 0 0 512', 'read -P 4 4096 4096', 'read -P 1 8192 2M', `read -P 3 ${64 * MIB - 512} 512`);

  await fuseDriver.disconnect(target);
  await eventually('the holder to exit', () => holderOf(daemon) === undefined);
});

test('a discard drops dirty data, and zeroing gives zeroes even where a discard would not', async (context) => {
  const { daemon, device } = await attached(context, {
    options: { config: { volume: [{ name: 'data', path: 'data.img', trim: false }] } },
    prepare: async (daemon) => overwrite(daemon.volumePath(), FIRST, Buffer.alloc(MIB, 9)),
  });
  await io(device, `write -P 1 ${FIRST} 8k`);
  expect((await liveStatus(daemon)).dirty_blocks).toBe(2);
  for (const offset of [FIRST, FIRST + 4 * KIB]) await runTool('blkdiscard', ['-f', `-o${offset}`, '-l4096', device]);
  expect((await liveStatus(daemon)).dirty_blocks).toBe(0);

  // This is how a filesystem asks for zeroes: the device may free the space. It can refuse, but must not lie.
  const punch = ['--punch-hole', `--offset=${FIRST}`, '--length=64k', device];
  const punched = await runTool('fallocate', punch).then(
    () => true,
    (error) => !/not supported|unsupported/.test(error.message),
  );
  await io(device, `read -P ${punched ? 0 : 9} ${FIRST} 64k`);
  await runTool('blkdiscard', ['--force', '--zeroout', `--offset=${FIRST + 512}`, '--length=256k', device]);
  await verify(daemon.uri(), 0, [FIRST + 512], 256 * KIB);
  await verify(daemon.uri(), 9, [FIRST + 512 + 256 * KIB], 512);
});

test("a flush and a FUA write reach the volume, and the volume's errors reach the caller", async (context) => {
  needs(context, 'nbdkit');
  const { daemon, device } = await attached(context, {
    options: { config: { cache: { mode: 'write-through' } } },
    prepare: behind(['log', 'error'], 'logfile=@/log', 'error-pread-rate=1', 'error-pread-file=@/fail'),
  });
  const flushes = () => readFileSync(daemon.path('log'), 'utf8').match(/ Flush id/g)?.length ?? 0;
  for (const flag of ['conv=fdatasync', 'oflag=direct,dsync']) {
    const before = flushes();
    await runTool('dd', ['if=/dev/urandom', `of=${device}`, 'bs=4k', 'count=1', 'seek=999', flag]);
    expect(flushes()).toBeGreaterThan(before);
  }
  writeFileSync(daemon.path('fail'), '');
  await expect(io(device, `read ${FIRST} 4k`)).rejects.toThrow('Input/output error');
  expect(daemon.log).toContain('a FUSE request failed');
});

test('a read-only volume is a read-only device', async (context) => {
  const { device } = await attached(context, {
    options: { config: { volume: [{ name: 'data', path: 'data.img', read_only: true }] } },
  });
  expect(sysfs(device, 'ro')).toBe('1');
  await readBlock(device);
});

test('requests run side by side, and those that a killed daemon had taken are finished by the next', async (context) => {
  needs(context, 'nbdkit');
  const { daemon, device } = await attached(context, {
    options: { config: { cache: { mode: 'write-through' } } },
    prepare: behind(['log', 'delay'], 'logfile=@/log', 'wdelay=1500ms'),
  });
  await io(device, ...SOME.map((offset) => `read ${offset} 4k`));
  const writing = io(device, ...SOME.map((offset, index) => `aio_write -P ${index + 1} ${offset} 4k`), 'aio_flush');
  const log = () => readFileSync(daemon.path('log'), 'utf8');
  await eventually('the writes to reach the volume', () => log().match(/ Write id=\d+ offset/g)?.length >= SOME.length);
  await daemon.kill();
  expect(log()).not.toMatch(/\.\.\.Write.*Write id=\d+ offset/s);
  const [, unanswered] = inFlight(device);
  await eventually('the old writes to end', () => log().match(/\.\.\.Write/g)?.length >= SOME.length);
  for (const offset of SOME) overwrite(daemon.volumePath(), offset, Buffer.alloc(4 * KIB));
  await daemon.start();
  expect(await writing).not.toContain('failed');
  expect(unanswered).toBe(SOME.length);
  expect(daemon.log).toContain(`"resumed_requests":${SOME.length}`);
  expect(bytesAt(daemon.volumePath())).toEqual([1, 2, 3, 4]);
});

test('a write that was answered is never run again over a newer one', async (context) => {
  const { daemon, device } = await attached(context);
  // Several at once, so that later requests do not reuse all of their rows in the table.
  process.kill(daemon.pid, 'SIGSTOP');
  const job = ['--name=a', `--filename=${device}`, '--direct=1', '--ioengine=libaio', '--iodepth=32', '--rw=write:4k'];
  const writing = runTool('fio', [...job, '--bs=4k', `--offset=${FIRST}`, '--size=256k', '--io_size=128k']);
  await eventually('the writes to queue', () => inFlight(device)[1] >= 16).finally(() =>
    process.kill(daemon.pid, 'SIGCONT'),
  );
  await writing;
  await write(daemon.uri(), 2, [FIRST], 256 * KIB);
  await daemon.kill();
  await daemon.start();
  await io(device, `read -P 2 ${FIRST} 256k`);
});

test('the device grows with its volume, and is not reconnected to one that shrank or was replaced', async (context) => {
  const { daemon, device, target } = await attached(context);
  await daemon.stop();
  truncateSync(daemon.volumePath(), 96 * MIB);
  await daemon.start();
  await eventually('the growth', () => sysfs(device, 'size') === String((96 * MIB) / 512));
  await io(device, 'write -P 5 95M 4k', 'read -P 5 95M 4k');
  await daemon.run('drain');
  await daemon.stop();

  const reading = readBlock(device).catch(String);
  for (const change of [
    () => truncateSync(daemon.volumePath(), 64 * MIB),
    () => writeFileSync(daemon.volumePath(), randomBytes(96 * MIB)),
  ]) {
    change();
    await daemon.start();
    await eventually('the refusal', () => daemon.log.includes('has been replaced or changed since it was attached'));
    expect(inFlight(device)[0]).toBeGreaterThan(0);
    await daemon.stop();
  }
  await fuseDriver.abort(target);
  expect(await reading).toContain('Input/output error');
});

test('I/O fails once the daemon has been away too long, and the next daemon says so', async (context) => {
  const { daemon, device } = await attached(context, { restartSeconds: 1 });
  await daemon.kill();
  await expect(readBlock(device)).rejects.toThrow('Input/output error');
  await daemon.start();
  expect((await daemon.status()).alarms).toMatchObject([{ kind: 'not_served' }]);
});

test('the device works on without its holder, and status warns of the next restart', async (context) => {
  const { daemon, device } = await attached(context);
  process.kill(Number(holderOf(daemon)), 'SIGKILL');
  await eventually('the log', () => daemon.log.includes('holder has gone'));
  await io(device, 'write -P 1 0 4k', 'read -P 1 0 4k');
  expect(await daemon.status()).toMatchObject({
    alarms: [],
    warnings: [{ message: expect.stringContaining('will fail if the daemon stops') }],
    volumes: [{ survives_restart: false }],
  });
});
