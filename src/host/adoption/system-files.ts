import { dirname, resolve } from 'node:path';
import { GUARD_PREFIX } from '../../devices/local/disk-guard.js';
import { markerOf } from './config-text.js';
import { type Adoption, CONFIG_FILE } from './record.js';

export const DAEMON_UNIT = 'thermocline.service';
export const AGENT_UNIT = 'thermocline-agent.service';
const UNITS = '/etc/systemd/system';
const HEADING = '# Written by `thermocline adopt`. `thermocline remove` deletes it.';
const CHECK_AT_BOOT = 'ATTACH_OPTIONS=--fsck';

export interface SystemFile {
  readonly path: string;
  readonly text: string;
}

function file(path: string, ...lines: string[]): SystemFile {
  return { path, text: `${[HEADING, ...lines].join('\n')}\n` };
}

export function attachUnitOf(volume: string): string {
  return `thermocline-attach@${volume}.service`;
}

function unitOfPath(path: string): string {
  const bytes = Buffer.from(resolve(path).slice(1)).toString('latin1');
  const escaped = bytes.replace(/[^\w:./]/g, (one) => `\\x${one.charCodeAt(0).toString(16)}`);
  return `${escaped.replaceAll('/', '-') || '-'}.${path.startsWith('/dev/') ? 'device' : 'mount'}`;
}

/** systemd reads % as the start of a specifier. */
function literal(path: string): string {
  return path.replaceAll('%', '%%');
}

/** Those that are for the filesystem. The others tell the boot when to mount it. */
export function filesystemOptions({ mountOptions }: Pick<Adoption, 'mountOptions'>): string {
  const kept = mountOptions.split(',').filter((option) => !/^(x-systemd\.|nofail$|auto$|$)/.test(option));
  return kept.join(',') || 'defaults';
}

export function environmentPath({ volume }: Adoption): string {
  return `/etc/thermocline/${volume}.env`;
}

/** If the file is there for this mount, the operator may have edited it, and only its check at boot changes. */
export function environmentFile(adoption: Adoption, checksFilesystem: boolean, present = ''): SystemFile {
  const quoted = (text: string): string => `"${text.replace(/["\\$`]/g, '\\$&')}"`;
  const mount = `MOUNT=${quoted(adoption.mountPoint)}`;
  const fresh = file(environmentPath(adoption), mount, `MOUNT_OPTIONS=${quoted(filesystemOptions(adoption))}`);
  const unchecked = (present.includes(mount) ? present : fresh.text).replace(`${CHECK_AT_BOOT}\n`, '').trimEnd();
  return { path: fresh.path, text: `${unchecked}\n${checksFilesystem ? `${CHECK_AT_BOOT}\n` : ''}` };
}

/**
 * Several files change between the bare disk and the cache, and a power cut can fall between any two. While they do,
 * this makes one of them decide: the volume's unit mounts the bare disk unless the configuration has the volume.
 */
export function changeoverFile({ volume, disk, mountPoint }: Adoption): SystemFile {
  const script = [
    `grep -qsF "${markerOf(volume)}" ${CONFIG_FILE} && exit 0`,
    `mountpoint -q "$$MOUNT" || mount -o "$$MOUNT_OPTIONS" ${disk} "$$MOUNT"`,
    'exit 1',
  ];
  return file(
    `${UNITS}/${attachUnitOf(volume)}.d/changeover.conf`,
    '# It is here only while one of those is unfinished. Until the configuration has the volume, the bare disk is mounted.',
    '[Unit]',
    `Wants=${unitOfPath(disk)}`,
    `After=${unitOfPath(disk)}`,
    `RequiresMountsFor="${literal(mountPoint)}"`,
    '[Service]',
    `ExecCondition=+/bin/sh -c '${script.join('; ')}'`,
  );
}

/** What systemd would have made of an option in /etc/fstab. A path stands for a device or a mount. */
function dependenciesOf(option: string): string[] {
  const [, kind, value] = /^x-systemd\.(requires|after|before|requires-mounts-for)=(.+)$/.exec(option) ?? [];
  if (!kind) return [];
  if (kind === 'requires-mounts-for') return [`RequiresMountsFor="${literal(value)}"`];
  const unit = value.startsWith('/') ? unitOfPath(value) : literal(value);
  return kind === 'before'
    ? [`Before=${unit}`]
    : [...(kind === 'requires' ? [`Requires=${unit}`] : []), `After=${unit}`];
}

/** What the volume's own unit and the daemon need in order to start as /etc/fstab would have mounted the disk. */
export function startupFiles({ volume, disk, mountPoint, mountOptions, loadsNbdModule }: Adoption): SystemFile[] {
  const options = mountOptions.split(',');
  const daemon = file(
    `${UNITS}/${DAEMON_UNIT}.d/adopted-${volume}.conf`,
    '[Unit]',
    `ConditionPathExists=${CONFIG_FILE}`,
    ...(options.includes('_netdev') ? ['Wants=network-online.target'] : []),
    '[Service]',
    '# udev cannot put the guard on a disk that the daemon has claimed first.',
    `ExecStartPre=-+/usr/bin/env udevadm trigger --settle ${disk}`,
  );
  const attach = `${UNITS}/${attachUnitOf(volume)}.d/adopted.conf`;
  return [
    daemon,
    file(attach, '[Unit]', `RequiresMountsFor="${literal(dirname(mountPoint))}"`, ...options.flatMap(dependenciesOf)),
    ...(loadsNbdModule ? [file(`/etc/modules-load.d/thermocline-${volume}.conf`, 'nbd')] : []),
  ];
}

export function databaseFiles({ volume, mountPoint, boundUnits, requiredMounts }: Adoption): SystemFile[] {
  const attach = attachUnitOf(volume);
  const mounts = [mountPoint, ...requiredMounts].map((path) => `"${literal(path)}"`).join(' ');
  // A cluster that is made later, as by a major upgrade, is another instance of the same template.
  const templates = new Set(boundUnits.filter((unit) => unit.includes('@')).map((unit) => unit.replace(/@.*\./, '@.')));
  return [
    ...boundUnits.map((unit) =>
      file(
        `${UNITS}/${unit}.d/thermocline-${volume}.conf`,
        '[Unit]',
        `Requires=${attach}`,
        `After=${attach}`,
        `RequiresMountsFor=${mounts}`,
        `AssertPathIsMountPoint=${literal(mountPoint)}`,
      ),
    ),
    ...[...templates].map((unit) =>
      file(`${UNITS}/${unit}.d/after-thermocline-${volume}.conf`, '[Unit]', `After=${attach}`),
    ),
  ];
}

/** The guard maps one 4 KiB block, and not the first, in which blkid would find the filesystem. */
export function guardArguments(kernelName: string, node: string): string[] {
  return ['create', `${GUARD_PREFIX}${kernelName}`, '--readonly', '--table', `0 8 linear ${node} 8`];
}

/**
 * The disk's name and its filesystem's UUID must both match: a snapshot or the attached volume has the same UUID, and
 * a name can pass to another disk. udev before version 253 cannot drop one link, so the rule sets all the others anew.
 */
export function guardRule(adoption: Adoption): SystemFile {
  const { volume, disk, filesystemUuid } = adoption;
  const name = disk.slice('/dev/'.length);
  const otherLinks =
    'for link in $$DEVLINKS; do case $$link in */by-uuid/*|*/by-label/*) ;; *) printf \\"%%s \\" $${link#/dev/};; esac; done';
  const create = guardArguments('%k', '$devnode').map((word) => (word.includes(' ') ? `'${word}'` : word));
  return file(
    `/etc/udev/rules.d/99-thermocline-${volume}.rules`,
    `# Keeps the bare disk of volume "${volume}" from being found by its UUID or label, and from being mounted.`,
    'ACTION=="remove", GOTO="thermocline_end"',
    'SUBSYSTEM!="block", GOTO="thermocline_end"',
    `ENV{ID_FS_UUID}!="${filesystemUuid}", GOTO="thermocline_end"`,
    `${name.includes('/') ? 'SYMLINK' : 'KERNEL'}=="${name}", GOTO="thermocline_guard"`,
    'GOTO="thermocline_end"',
    '',
    'LABEL="thermocline_guard"',
    '# While `adopt` or `remove` is unfinished, the guard holds only if the configuration has the volume.',
    `TEST=="${changeoverFile(adoption).path}", PROGRAM!="/bin/grep -qsF '${markerOf(volume)}' ${CONFIG_FILE}", GOTO="thermocline_end"`,
    `PROGRAM=="/bin/sh -c '${otherLinks}'", SYMLINK="%c"`,
    'ENV{ID_FS_UUID}="", ENV{ID_FS_UUID_ENC}="", ENV{ID_FS_LABEL}="", ENV{ID_FS_LABEL_ENC}=""',
    'ENV{ID_FS_TYPE}="thermocline_member", ENV{ID_FS_USAGE}="other"',
    `TEST!="/dev/mapper/${GUARD_PREFIX}%k", RUN+="/sbin/dmsetup --noudevsync ${create.join(' ')}"`,
    'LABEL="thermocline_end"',
  );
}

/** When udev has no link for a UUID or label, `mount` and `findfs` would go on to read every disk. */
export const BLKID_FILE = file('/etc/blkid.conf', 'EVALUATE=udev');
