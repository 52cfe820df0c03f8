import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MIB } from '../../../../src/base/units.js';
import { startDaemon } from '../../../support/daemon.js';
import { startServer } from '../../../support/nbd.js';
import { runTool } from '../../../support/run.js';
import { needs } from '../../../support/tools.js';

const qemuIo = (uri, ...commands) => runTool('qemu-io', ['-f', 'raw', ...commands.flatMap((c) => ['-c', c]), uri]);

test('libnbd sees the exports and what they can do', async (context) => {
  needs(context, 'nbdinfo');
  const volume = [
    { name: 'data', path: 'data.img' },
    { name: 'größe', path: 'größe.img', read_only: true },
  ];
  const daemon = await startDaemon({ volumes: { data: 64 * MIB, größe: MIB }, config: { volume } });
  const { exports } = JSON.parse(await runTool('nbdinfo', ['--json', '--list', daemon.uri('')]));
  const abilities = { can_flush: true, can_fua: true, can_multi_conn: true, can_trim: true, can_zero: true };
  const sizes = { 'export-size': 64 * MIB, block_size_minimum: 512, block_size_maximum: 32 * MIB };
  expect(exports).toMatchObject([
    { 'export-name': 'data', is_read_only: false, ...abilities, ...sizes },
    { 'export-name': 'größe', is_read_only: true },
  ]);
});

test('what nbdcopy writes over four connections, qemu-img and the drained volume both hold', async (context) => {
  needs(context, 'nbdcopy', 'qemu-img');
  const daemon = await startDaemon({ volumes: { data: 48 * MIB } });
  const [source, content] = [daemon.path('source.img'), randomBytes(48 * MIB).fill(0, 5 * MIB, 9 * MIB)];
  writeFileSync(source, content);
  await runTool('nbdcopy', ['--connections=4', '--flush', source, daemon.uri()]);
  await runTool('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', source, daemon.uri()]);
  await daemon.run('drain');
  expect(readFileSync(daemon.volumePath()).equals(content)).toBe(true);
});

test('qemu-io writes, zeroes and trims, from one sector to the largest request', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await startDaemon();
  await qemuIo(daemon.uri(), 'write -P 1 512 32M', 'write -f -P 2 1536 512', 'write -z 4096 1M', 'discard 40M 8M');
  const checks = ['-P 1 512 1024', '-P 2 1536 512', '-P 1 2048 2048', '-P 0 4096 1M', '-P 1 2M 30M'];
  await qemuIo(daemon.uri(), ...checks.map((check) => `read ${check}`));
  await expect(qemuIo(daemon.uri(), 'read -P 1 1536 512')).rejects.toThrow('Pattern verification failed');
});

test('fio verifies random writes from two clients, over more than the cache holds', async (context) => {
  needs(context, 'fio');
  const daemon = await startDaemon();
  const job = ['--name=verify', '--ioengine=nbd', `--uri=${daemon.uri()}`, '--rw=randwrite', '--bsrange=512-64k'];
  const shape = ['--iodepth=16', '--fsync=64', '--numjobs=2', '--size=24M', '--offset_increment=24M'];
  const verify = ['--verify=crc32c', '--verify_state_save=0', '--output-format=json', '--output=report.json'];
  await runTool('fio', [...job, ...shape, ...verify], { cwd: daemon.folder });
  const { jobs } = JSON.parse(readFileSync(daemon.path('report.json'), 'utf8'));
  expect(jobs.map(({ error, read }) => [error, read.io_bytes > 16 * MIB])).toEqual(Array(2).fill([0, true]));
});

test('a volume can be an NBD URI', async (context) => {
  needs(context, 'qemu-io');
  const { server, device } = await startServer();
  const port = await server.listenTcp({ host: '127.0.0.1', port: 0 });
  const daemon = await startDaemon({ config: { volume: [{ name: 'data', path: `nbd://127.0.0.1:${port}/data` }] } });
  await qemuIo(daemon.uri(), 'write -P 5 1M 8k');
  await daemon.run('drain');
  const stored = Buffer.alloc(8192);
  await device.memory.read(MIB, stored);
  expect(stored).toEqual(Buffer.alloc(8192, 5));
  expect(device.calls.lastIndexOf('flush')).toBeGreaterThan(device.calls.lastIndexOf('write'));
});
