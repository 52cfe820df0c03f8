import { readdir, readFile } from 'node:fs/promises';

function readValue(path: string): Promise<string | undefined> {
  return readFile(path, 'utf8').then(
    (text) => text.trimEnd(),
    () => undefined,
  );
}

/** A `dev_t` as `MAJOR:MINOR`, which is how sysfs and mountinfo write it. */
export function majorMinor(deviceNumber: bigint): string {
  const major = ((deviceNumber >> 8n) & 0xfffn) | ((deviceNumber >> 32n) & 0xfffff000n);
  const minor = (deviceNumber & 0xffn) | ((deviceNumber >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

export function sysfsFolder(deviceNumber: bigint): string {
  return `/sys/dev/block/${majorMinor(deviceNumber)}`;
}

/** A numeric attribute of the block device with this `dev_t`. A partition answers with its disk's `queue/` values. */
export async function blockAttribute(deviceNumber: bigint, name: string): Promise<number | undefined> {
  const folder = sysfsFolder(deviceNumber);
  const text = (await readValue(`${folder}/${name}`)) ?? (await readValue(`${folder}/../${name}`));
  return text === undefined ? undefined : Number(text);
}

/** The loop device that a file is attached to, if any. */
export async function loopDeviceOn(realPath: string): Promise<string | undefined> {
  for (const name of await readdir('/sys/block').catch(() => [])) {
    if (name.startsWith('loop') && (await readValue(`/sys/block/${name}/loop/backing_file`)) === realPath) {
      return `/dev/${name}`;
    }
  }
  return undefined;
}
