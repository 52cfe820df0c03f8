import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { controlFile } from '../../scan/pages.js';
import { startDaemon, TestDaemon, thermocline } from '../../support/daemon.js';
import { MOUNT_NEEDS, mountImage } from '../../support/mount.js';
import { runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import { partition } from '../attach/partition.js';

/** Also checks what holds for every run: a remedy for all that is not ok, and an exit code to match. */
async function doctor(daemon, env = {}) {
  const args = ['doctor', '--json', '-c', daemon.configPath];
  const { code, stdout, stderr } = await thermocline(args, { env: { ...process.env, ...env } });
  expect(stderr).toBe('');
  const findings = JSON.parse(stdout);
  for (const { level, remedy } of findings) expect(Boolean(remedy)).toBe(level !== 'ok');
  const lines = (level) => findings.filter((f) => f.level === level).map((f) => `${f.subject}: ${f.message}`);
  expect(code).toBe(lines('problem').length > 0 ? 1 : 0);
  return { ok: lines('ok').join('\n'), warnings: lines('warning').join('\n'), problems: lines('problem') };
}

const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

test('a sound set-up has no problem before init, while serving or stopped, and nothing is created', async (context) => {
  needs(context, 'qemu-io');
  const daemon = new TestDaemon({ config: { metrics: { listen: '127.0.0.1:0' } } });
  expect(await doctor(daemon)).toMatchObject({ problems: [], warnings: expect.stringContaining('no mapping') });
  expect([daemon.stateDir, daemon.path('ssd.img')].filter(existsSync)).toEqual([]);

  await daemon.run('init');
  await daemon.start();
  expect(await doctor(daemon)).toMatchObject({ problems: [], ok: expect.stringContaining(`(pid ${daemon.pid})`) });

  await runTool('qemu-io', ['-f', 'raw', '-c', 'write 1M 8k', daemon.uri()]);
  await daemon.kill();
  expect(await doctor(daemon)).toMatchObject({ problems: [], warnings: expect.stringContaining('lack 8 KiB') });
});

test('it warns that verify cannot check a PostgreSQL without data checksums', async () => {
  const daemon = new TestDaemon();
  for (const name of ['with', 'without']) {
    mkdirSync(daemon.path(`${name}/global`), { recursive: true });
    writeFileSync(daemon.path(`${name}/global/pg_control`), controlFile({ hasChecksums: name === 'with' }));
  }
  daemon.configure({
    database: ['with', 'without', 'unmounted'].map((name) => ({ name, data_dir: daemon.path(name) })),
  });
  const { ok, warnings, problems } = await doctor(daemon);
  expect([ok, warnings, ...problems]).toEqual(matching(/with has data checksums,/, /without has data checksums off/));
});

test('every problem is reported in one run', async () => {
  const taken = createServer().listen(0, '127.0.0.1');
  await once(taken, 'listening');
  onTestFinished(() => void taken.close());
  const config = {
    cache: { size: '900TiB' },
    memory: { size: '100TiB' },
    volume: [{ name: 'data', path: 'typo.img' }],
    metrics: { listen: `127.0.0.1:${taken.address().port}` },
  };
  expect((await doctor(new TestDaemon({ config }))).problems).toEqual(
    matching(/^cache: .* needs 900 TiB/, /^volume data: .*typo.img does not exist/, /^memory: /, /^network: .*listens/),
  );
});

test('a bad file is a finding, and the host is still checked', async () => {
  const daemon = new TestDaemon({ config: { cache: { mdoe: 'write-back' } } });
  const { problems, warnings } = await doctor(daemon, { THERMOCLINE_NO_ADDON: '1' });
  expect(problems).toEqual(matching(/cache\.mdoe is not a known key/));
  expect(warnings).toContain('worker threads');
  expect((await daemon.attempt('doctor')).stdout).toMatch(/^PROBLEM +configuration .*\n +Did you mean "mode"\?/);
});

test('a mapping in memory is a problem only in write-back mode', async (context) => {
  needs(context, '/dev/shm');
  const folder = mkdtempSync('/dev/shm/thermocline-test-');
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const daemon = new TestDaemon({ config: { state_dir: `${folder}/state` } });
  expect((await doctor(daemon)).problems).toContainEqual(expect.stringMatching(/^state folder: .*loses all dirty/));
  daemon.configure({ cache: { mode: 'write-through' } });
  expect(await doctor(daemon)).toMatchObject({ problems: [], warnings: expect.stringContaining('tmpfs') });
});

test('a volume with a partition table is a warning, before the database is stopped for it', async (context) => {
  needs(context, 'blkid');
  const daemon = new TestDaemon();
  expect((await doctor(daemon)).warnings).not.toContain('partitions');
  partition(daemon.volumePath());
  expect(await doctor(daemon)).toMatchObject({ problems: [], warnings: expect.stringContaining('holds partitions') });
});

test('an SQLite that this Node.js cannot load is not blamed on the state folder', async () => {
  const daemon = new TestDaemon();
  await daemon.run('init');
  const { problems } = await doctor(daemon, { NODE_OPTIONS: '--no-addons' });
  expect(problems).toEqual(matching(/^daemon: SQLite .* is not built for this Node.js/));
});

test('a lost cache device is a problem', async () => {
  const daemon = await startDaemon();
  await daemon.stop();
  rmSync(daemon.path('ssd.img'));
  expect((await doctor(daemon)).problems).toEqual(matching(/^daemon: .*is missing/));
});

test('a volume that is mounted, or that fstab would mount, is a problem', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'lsblk', 'findmnt');
  const daemon = new TestDaemon();
  const { device } = await mountImage(daemon.volumePath(), daemon.path('mnt'), { format: 'ext4' });
  daemon.configure({ volume: [{ name: 'data', path: device }] });
  const uuid = (await runTool('blkid', ['-p', '-o', 'value', '-s', 'UUID', device])).trim();
  const fstab = [
    `UUID="${uuid}" /by-uuid ext4 defaults 0 2`,
    `${device} /by-path ext4 defaults 0 2`,
    `${device} /by-hand ext4 noauto 0 2`,
    `#${device} /commented ext4 defaults 0 2`,
    'LABEL=other /other ext4 defaults 0 2',
  ];
  writeFileSync(daemon.path('fstab'), `${fstab.join('\n')}\n`);
  expect((await doctor(daemon, { LIBMOUNT_FSTAB: daemon.path('fstab') })).problems).toEqual(
    matching(/fstab mounts it on \/by-uuid/, /fstab mounts it on \/by-path/, /^devices: .*is mounted on/),
  );
});
