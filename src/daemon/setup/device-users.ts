import { existsSync, realpathSync } from 'node:fs';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { type Mount, mountTable } from '../../devices/local/mount-table.js';
import {
  entriesOf,
  loopDevicesOn,
  majorMinor,
  readAttribute,
  statOrNothing,
  sysfsFolder,
} from '../../devices/local/sysfs.js';

/** The path itself and, if it is a loop device over a whole file or device, what lies beneath. */
export function layersOf(path: string): string[] {
  const stats = statOrNothing(path);
  if (!stats) return [];
  const loop = stats.isBlockDevice() ? `${sysfsFolder(stats.rdev)}/loop` : undefined;
  const whole = loop && readAttribute(`${loop}/offset`) === '0' && readAttribute(`${loop}/sizelimit`) === '0';
  const backing = whole && readAttribute(`${loop}/backing_file`);
  return backing ? [path, ...layersOf(backing)] : [path];
}

/** The same for every name of one file or block device. */
export function storageIdOf(path: string): string {
  const stats = statOrNothing(path);
  if (!stats) return path;
  return stats.isBlockDevice() ? majorMinor(stats.rdev) : `${stats.dev}/${stats.ino}`;
}

/** The numbers of a block device, its partitions, and whatever is stacked on them. */
function devicesFrom(folder: string): string[] {
  const partitions = entriesOf(folder).filter((name) => existsSync(`${folder}/${name}/partition`));
  const holders = entriesOf(`${folder}/holders`).map((name) => `holders/${name}`);
  const above = [...partitions, ...holders].flatMap((name) => devicesFrom(`${folder}/${name}`));
  return [readAttribute(`${folder}/dev`) ?? '', ...above];
}

function mountPointOf(path: string): string | undefined {
  const numbers = layersOf(path).flatMap((layer) => {
    const stats = statOrNothing(layer);
    const own = stats?.isBlockDevice() ? [sysfsFolder(stats.rdev)] : [];
    const loops = loopDevicesOn(realpathSync(layer)).map((name) => `/sys/block/${name}`);
    return [...own, ...loops].flatMap(devicesFrom);
  });
  const isOurs = ({ number, source }: Mount): boolean =>
    numbers.includes(number) || (source.startsWith('/dev/') && numbers.includes(storageIdOf(source)));
  return mountTable().find(isOurs)?.mountPoint;
}

/** Refuses a cache or volume that is mounted, or that is another one under a second name. Opens nothing. */
export function checkDevicesAreFree(config: Config): void {
  const owners = new Map<string, string>([[storageIdOf(config.file), 'the configuration file']]);
  const devices = [
    { role: 'the cache', path: config.cache.path },
    ...config.volumes.map(({ name, path }) => ({ role: `volume "${name}"`, path })),
  ];
  for (const { role, path } of devices) {
    for (const id of new Set([path, ...layersOf(path)].map(storageIdOf))) {
      const owner = owners.get(id);
      if (owner) {
        throw new UserError(
          `${config.file}: ${role}, at ${path}, is the same storage as ${owner}.`,
          'Give the cache and each volume a file or device of its own.',
        );
      }
      owners.set(id, role);
    }
    const mountPoint = mountPointOf(path);
    if (mountPoint) {
      throw new UserError(
        `${config.file}: ${role}, at ${path}, is mounted on ${mountPoint}.`,
        'Check the path. If it is right, stop what uses the filesystem and unmount it.',
      );
    }
  }
}
