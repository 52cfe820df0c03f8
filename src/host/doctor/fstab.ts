import { execFile } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { promisify } from 'node:util';
import { bootMounts } from '../../devices/local/mount-table.js';

const TAGS = ['UUID', 'LABEL', 'PARTUUID', 'PARTLABEL'];

/** A util-linux tool's lines. None if it is missing or has nothing to list. */
async function linesFrom(tool: string, ...args: string[]): Promise<string[]> {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const result = await promisify(execFile)(tool, args, { env }).catch(() => undefined);
  return result?.stdout.split('\n').filter(Boolean) ?? [];
}

function canonical(source: string): string {
  const name = source.replace(/^\/dev\/disk\/by-(uuid|label|partuuid|partlabel)\//, '$1=').replaceAll('"', '');
  return name.startsWith('/') && existsSync(name) ? realpathSync(name) : name.toLowerCase();
}

/** Every way that fstab could name a device or its partitions. By tag, an attached volume has the same names. */
async function namesOf(path: string): Promise<string[]> {
  const paths = new Set([path, ...(await linesFrom('lsblk', '--noheadings', '--list', '--output=path', '--', path))]);
  const tags = await linesFrom('blkid', '--cache-file=/dev/null', '--output=export', '--', ...paths);
  const wanted = tags.filter((line) => TAGS.includes(line.split('=')[0]));
  return [...paths, ...wanted.map((line) => line.replace(/\\(.)/g, '$1'))].map(canonical);
}

/** Where /etc/fstab would mount a device or one of its partitions at boot. */
export async function bootMountPoints(path: string): Promise<string[]> {
  const names = await namesOf(path);
  return (await bootMounts())
    .filter(({ source, options }) => names.includes(canonical(source)) && !options?.split(',').includes('noauto'))
    .map(({ target }) => target);
}
