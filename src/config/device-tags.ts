import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Warning } from '../base/errors.js';
import { entriesOf, readAttribute } from '../devices/local/sysfs.js';

const BLOCK_DEVICES = '/sys/class/block';
const TAG = /^((?:PART)?(?:UUID|LABEL))=("?)(.+)\2$/i;
/** How the label of a volume's attached device begins. */
export const ATTACHMENT_PREFIX = 'thermocline-';

/** `UUID=…`, `LABEL=…`, `PARTUUID=…` or `PARTLABEL=…` in plain form, or undefined if the text is none of them. */
export function tagIn(text: string): string | undefined {
  const [, name, , value] = TAG.exec(text) ?? [];
  return name && `${name.toUpperCase()}=${value.replaceAll('\\040', ' ')}`;
}

/** Where udev links to the device with this tag. */
function linkOf(tag: string): string {
  const [name, value] = tag.split(/=(.*)/);
  const escaped = value.replace(
    /[^\w#+.:=@\P{ASCII}-]/gu,
    (one) => `\\x${one.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
  return `/dev/disk/by-${name.toLowerCase()}/${escaped}`;
}

/** Whether a block device is an attached volume, or lies on one. */
function isAttachment(link: string): boolean {
  const folder = existsSync(link) ? realpathSync(link) : link;
  if (existsSync(`${folder}/partition`)) return isAttachment(dirname(folder));
  const label = readAttribute(`${folder}/backend`) ?? basename(readAttribute(`${folder}/loop/backing_file`) ?? '');
  if (label.startsWith(ATTACHMENT_PREFIX) && /^[\da-f]{16}\b/.test(label.slice(ATTACHMENT_PREFIX.length))) return true;
  return entriesOf(`${folder}/slaves`).some((name) => isAttachment(join(BLOCK_DEVICES, name)));
}

/** A device that multipath or RAID holds shows the tags of the device above it. */
function mayBeNamed(name: string): boolean {
  const folder = join(BLOCK_DEVICES, name);
  return (
    readAttribute(`${folder}/size`) !== '0' && entriesOf(`${folder}/holders`).length === 0 && !isAttachment(folder)
  );
}

function probeFor(tag: string): string[] {
  const devices = entriesOf(BLOCK_DEVICES)
    .filter(mayBeNamed)
    .map((name) => `/dev/${name}`);
  if (devices.length === 0) return [];
  // blkid takes quotes off a value, and so keeps those within it.
  const token = tag.replace(/=(.*)/, (_, value) => `="${value}"`);
  const args = ['--cache-file=/dev/null', '--output=device', `--match-token=${token}`, ...devices];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  return spawnSync('blkid', args, { env, encoding: 'utf8' }).stdout?.split('\n').filter(Boolean) ?? [];
}

/**
 * An attached volume shows the tags of its disk, and udev may then link to it instead. It is never the answer, and is
 * never probed, as that hangs while its daemon is down. Without one clear answer, the path is one that does not exist,
 * so the device counts as missing and commands such as `detach` still work.
 */
export function findTagged(tag: string): { path: string; warning?: Warning } {
  const link = linkOf(tag);
  const linked = existsSync(link) ? realpathSync(link) : undefined;
  if (linked && !isAttachment(join(BLOCK_DEVICES, basename(linked)))) return { path: linked };
  const devices = probeFor(tag);
  if (devices.length === 1) return { path: devices[0] };
  const path = linked ? tag : link;
  if (devices.length === 0) return { path };
  const message = `${tag} names more than one device (${devices.join(', ')}), so none is used.`;
  return { path, warning: { message, remedy: 'Give the path of the right one, under /dev/disk/by-id.' } };
}
