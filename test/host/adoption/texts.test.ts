import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { volumeNameFor } from '../../../src/host/adoption/adoption-plan.js';
import { deleteState } from '../../../src/host/adoption/cache-lifecycle.js';
import { configOf, decodeConfig, withMode, withoutVolume, withVolume } from '../../../src/host/adoption/config-text.js';
import { lastingNameAmong } from '../../../src/host/adoption/disks.js';
import { replaceFile } from '../../../src/host/adoption/durable-files.js';
import { fstabEntries, withDiskMount, withoutDiskMount } from '../../../src/host/adoption/fstab-text.js';
import { formatRecord, parseRecord } from '../../../src/host/adoption/record.js';
import { currentDiskOf } from '../../../src/host/adoption/removal-plan.js';
import { databaseFiles, environmentFile, startupFiles } from '../../../src/host/adoption/system-files.js';
import { scratchFolder } from '../../support/tools.js';

const ADOPTION = {
  volume: 'wal',
  disk: '/dev/disk/by-id/wal',
  mountPoint: '/model/100% $full',
  mountOptions: 'noatime,nofail,x-systemd.device-timeout=5,context="a:b"',
  boundUnits: ['postgresql@15-main.service'],
  addedDataDirs: ['/model/pg'],
  requiredMounts: [],
};

describe('fstab', () => {
  const names = { volume: 'data', mountPoint: '/model/pg é' };
  const fstab = Buffer.concat([
    Buffer.from('#UUID=0 /model/pg\\040é ext4 defaults\n\tUUID=1  /model/pg\\040é/ ext4 noatime 0 2\r\n'),
    Buffer.from(
      'UUID=2 /model/pg\\040é/wal xfs nofail 0 0\nUUID=3 /model/pg\\040é2 xfs defaults\nUUID=4 none swap sw\n# ',
    ),
    Buffer.from([0xff]),
  ]);

  it('loses the disk, and makes only the mounts inside it wait', () => {
    expect(fstabEntries(fstab)[0]).toMatchObject({
      mountPoint: names.mountPoint,
      options: 'noatime',
      isCheckedAtBoot: true,
    });
    const edited = withoutDiskMount(fstab, names);
    expect(fstabEntries(edited).map(({ mountPoint, options }) => [mountPoint, options])).toEqual([
      ['/model/pg é/wal', 'nofail,nofail,x-systemd.requires=thermocline-attach@data.service'],
      ['/model/pg é2', 'defaults'],
    ]);
    expect(withoutDiskMount(edited, names)).toEqual(edited);
  });

  it('comes back exactly, with the lines that were added since', () => {
    const added = Buffer.from('\nUUID=5 /model/new ext4 defaults\n');
    const edited = Buffer.concat([withoutDiskMount(fstab, names), added]);
    expect(withDiskMount(edited, names)).toEqual(Buffer.concat([fstab, added]));
  });

  it('puts the options in their field whatever letters a mount point has', () => {
    const edited = withoutDiskMount(Buffer.from('UUID=1 /model/voilà/wal ext4 defaults\r\n'), {
      ...names,
      mountPoint: '/model',
    });
    expect(fstabEntries(edited)[0].options).toBe('defaults,nofail,x-systemd.requires=thermocline-attach@data.service');
  });

  it('keeps its mode, and stays a link', async () => {
    const folder = scratchFolder();
    const [file, link] = [join(folder, 'real'), join(folder, 'fstab')];
    writeFileSync(file, 'old');
    chmodSync(file, 0o664);
    symlinkSync(file, link);
    await replaceFile(link, 'new');
    expect([readFileSync(file, 'utf8'), statSync(file).mode & 0o777, lstatSync(link).isSymbolicLink()]).toEqual([
      'new',
      0o664,
      true,
    ]);
    expect(readdirSync(folder)).toEqual(['fstab', 'real']);
  });
});

describe('the configuration', () => {
  const text = `# mine\n[cache]\npath = "/ssd"\n# mode = "write-around"\n  mode='write-back' # fast\n\n[[volume]]\nname = "data"\npath = "/hdd"\n`;

  it('gains a volume and its database once, and loses them again', () => {
    const added = withVolume(text, ADOPTION);
    expect(configOf(added)).toMatchObject({
      volumes: [{ name: 'data' }, { name: 'wal' }],
      database: [{ dataDir: '/model/pg' }],
    });
    expect(withVolume(added, ADOPTION)).toBe(added);
    expect(withoutVolume(added, 'wal', ['/model/pg'])).toBe(text);
  });

  it("loses a volume's subsection with it, but not the next section's comment", () => {
    const more = `[[ volume ]] # slow\nname = 'wal'\npath = "/wal"\n[volume.raid]\nlevel = 5\ndisks = 4\nchunk = "64KiB"\n\n`;
    const rest = '# Watch it.\n[log]\nlevel = "warn"\n';
    expect(withoutVolume(text + more + rest, 'wal', [])).toBe(text + rest);
  });

  it('changes mode and nothing else, however it was saved', () => {
    const saved = Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(withMode(decodeConfig(saved), 'write-through')).toBe(text.replace("'write-back'", '"write-through"'));
  });

  it('is refused where an edit would not do what it should', () => {
    const inline = `cache = { path = "/ssd", mode = "write-back" }\nvolume = [{ name = "a", path = "/a" }, { name = "b", path = "/b" }]\n`;
    expect(() => withMode(inline, 'write-through')).toThrow('on a line of its own');
    expect(() => withoutVolume(inline, 'a', [])).toThrow('a section of its own');
  });
});

it("a mount's name and options stay text in the unit files", () => {
  expect(environmentFile(ADOPTION, true).text.split('\n').slice(1, 4)).toEqual([
    'MOUNT="/model/100% \\$full"',
    'MOUNT_OPTIONS="noatime,context=\\"a:b\\""',
    'ATTACH_OPTIONS=--fsck',
  ]);
  const [own, template] = databaseFiles(ADOPTION);
  expect(own.text).toContain('RequiresMountsFor="/model/100%% $full"\nAssertPathIsMountPoint=/model/100%% $full\n');
  expect(template.path).toBe('/etc/systemd/system/postgresql@.service.d/after-thermocline-wal.conf');
});

it.each([
  [
    ['/dev/sdb1', '/dev/disk/by-uuid/1', '/dev/disk/by-id/ata-X-part1', '/dev/disk/by-id/wwn-0x5-part1'],
    'wwn-0x5-part1',
  ],
  [['/dev/dm-0', '/dev/disk/by-id/dm-name-vg-pg', '/dev/disk/by-id/dm-uuid-LVM-abc'], 'dm-uuid-LVM-abc'],
  [['/dev/vdb', '/dev/disk/by-id/virtio-a\\x20b', '/dev/disk/by-path/pci-0000:00:05.0'], 'pci-0000:00:05.0'],
  [['/dev/xvdf1', '/dev/disk/by-partuuid/1'], 'xvdf1'],
  [['/dev/sdb', '/dev/disk/by-label/pg', '/dev/disk/by-diskseq/3'], undefined],
])('of %j, the lasting name is %s', (names, best) => {
  expect(lastingNameAmong(names)?.split('/').at(-1)).toBe(best);
});

it('a volume is named for its mount point, in characters that a unit can have', () => {
  expect(volumeNameFor('/var/lib/mysql', [])).toBe('data');
  expect(volumeNameFor('/srv/pg-wal 2', ['data'])).toBe('pg_wal_2');
  expect(volumeNameFor('/srv/данные', ['data'])).toBe('data2');
});

it('a record that is newer or damaged is refused, not taken for an empty one', () => {
  const empty = parseRecord(undefined);
  expect(parseRecord(Buffer.from(formatRecord(empty)))).toEqual(empty);
  expect(() => parseRecord(Buffer.from('{"version":2}'))).toThrow('newer Thermocline');
  for (const text of ['', 'null', '{"version":1,"adoptions":[{}]}']) {
    expect(() => parseRecord(Buffer.from(text))).toThrow('is damaged');
  }
});

it('the volume waits for the mount above it, and for what its line in fstab waited for', () => {
  const mountOptions = 'x-systemd.requires=/dev/my-log,x-systemd.after=/srv/a b,x-systemd.requires-mounts-for=/keys';
  expect(
    startupFiles({ ...ADOPTION, mountOptions })[1]
      .text.split('\n')
      .slice(2, -1),
  ).toEqual([
    'RequiresMountsFor="/model"',
    'Requires=dev-my\\x2dlog.device',
    'After=dev-my\\x2dlog.device',
    'After=srv-a\\x20b.mount',
    'RequiresMountsFor="/keys"',
  ]);
});

it("only the daemon's own files are deleted from the state folder", async () => {
  const stateDir = scratchFolder();
  mkdirSync(join(stateDir, 'tablespace'));
  for (const name of ['mapping.sqlite', 'mapping.sqlite-recent', 'lock', 'pins.json', 'dump.json'])
    writeFileSync(join(stateDir, name), '');
  await deleteState({ stateDir });
  expect(readdirSync(stateDir)).toEqual(['dump.json', 'tablespace']);
});

it('remove never goes back to a disk that the volume has moved off', async () => {
  const folder = scratchFolder();
  const [old, copy, gone] = ['old', 'copy', 'gone'].map((name) => join(folder, name));
  for (const path of [old, copy]) writeFileSync(path, '');
  const byUuid = { source: 'UUID=1' };
  expect(await currentDiskOf({ disk: old }, old, byUuid)).toBe(old);
  await expect(currentDiskOf({ disk: old }, copy, byUuid)).rejects.toThrow('Disconnect the old disk');
  await expect(currentDiskOf({ disk: gone }, copy, { source: gone })).rejects.toThrow('Correct the disk');
  await expect(currentDiskOf({ disk: gone }, gone, byUuid)).rejects.toThrow('is not at');
});
