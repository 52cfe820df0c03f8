import { execFile } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { promisify } from 'node:util';

const TAGS = ['uuid', 'label', 'partuuid', 'partlabel'];

type Row = Record<string, string | null>;

/** A util-linux listing. Empty if the tool is missing or has nothing to list. */
async function listing(tool: string, args: string[]): Promise<Row[]> {
  try {
    const { stdout } = await promisify(execFile)(tool, ['--json', '--list', ...args]);
    return Object.values<Row[]>(JSON.parse(stdout))[0];
  } catch {
    return [];
  }
}

function canonical(source: string): string {
  const name = source.replace(/^\/dev\/disk\/by-(uuid|label|partuuid|partlabel)\//, '$1=').replaceAll('"', '');
  return name.startsWith('/') && existsSync(name) ? realpathSync(name) : name.toLowerCase();
}

/** Where /etc/fstab would mount a device or one of its partitions at boot. */
export async function bootMountPoints(path: string): Promise<string[]> {
  const devices = await listing('lsblk', ['--output', ['path', ...TAGS].join(), '--', path]);
  const namesOf = (device: Row): (string | null)[] => [
    device.path,
    ...TAGS.map((tag) => device[tag] && `${tag}=${device[tag]}`),
  ];
  const names = new Set([path, ...devices.flatMap(namesOf)].flatMap((name) => (name ? [canonical(name)] : [])));
  const entries = await listing('findmnt', ['--fstab', '--output', 'source,target,options']);
  return entries
    .filter(({ source, options }) => names.has(canonical(source ?? '')) && !options?.split(',').includes('noauto'))
    .map(({ target }) => target ?? '');
}
