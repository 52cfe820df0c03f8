import { existsSync, realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { mountTable } from '../../devices/local/mount-table.js';
import { type Adoption, isWithin } from './record.js';
import { attachUnitOf } from './system-files.js';

export const FSTAB = '/etc/fstab';
/** Any bytes survive a round trip through this encoding, so the file comes back exactly. */
const BYTES = 'latin1';
/** Up to the end of the options, which are the fourth field. \s would also match a byte of "à". */
const THROUGH_OPTIONS = /^[ \t]*(?:[^ \t]+[ \t]+){3}[^ \t\r]+/;

export interface FstabEntry {
  readonly source: string;
  /** As it is written. */
  readonly target: string;
  readonly mountPoint: string;
  /** Undefined if the line leaves them out. */
  readonly options?: string;
  readonly isCheckedAtBoot: boolean;
}

type Names = Pick<Adoption, 'volume' | 'mountPoint'>;

function entryOf(line: string): FstabEntry | undefined {
  const [source, target, , options, , pass] = line
    .split(/[ \t\r]+/)
    .filter(Boolean)
    .map((field) => field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8))))
    .map((field) => Buffer.from(field, BYTES).toString());
  if (source?.startsWith('#') || !target?.startsWith('/')) return undefined;
  return { source, target, mountPoint: realPathOf(target), options, isCheckedAtBoot: Number(pass) > 0 };
}

/** `mount` and systemd follow a link in the mount point. */
function realPathOf(target: string): string {
  const isMounted = mountTable().some(({ mountPoint }) => mountPoint === resolve(target));
  // What is mounted is not looked at, as it may be a network filesystem that hangs.
  return !isMounted && existsSync(target) ? realpathSync(target) : resolve(target);
}

export function fstabEntries(fstab: Buffer): FstabEntry[] {
  return fstab
    .toString(BYTES)
    .split('\n')
    .flatMap((line) => entryOf(line) ?? []);
}

export function hasOption({ options }: FstabEntry, ...wanted: string[]): boolean {
  return options?.split(',').some((option) => wanted.includes(option)) ?? false;
}

function editLines(fstab: Buffer, edit: (line: string) => string): Buffer {
  return Buffer.from(fstab.toString(BYTES).split('\n').map(edit).join('\n'), BYTES);
}

function commentFor({ volume }: Names): string {
  return `# Cached by Thermocline as "${volume}": `;
}

/** Without nofail the boot would wait for this mount before it started the daemon, which the mount waits for. */
function waitingOptionsFor({ volume }: Names): string {
  return `,nofail,x-systemd.requires=${attachUnitOf(volume)}`;
}

/** Comments the disk's line out, and has the filesystems that are mounted inside it wait for the volume. */
export function withoutDiskMount(fstab: Buffer, names: Names): Buffer {
  const waiting = waitingOptionsFor(names);
  return editLines(fstab, (line) => {
    const mountPoint = entryOf(line)?.mountPoint;
    if (mountPoint === undefined || !isWithin(mountPoint, names.mountPoint)) return line;
    if (mountPoint === names.mountPoint) return commentFor(names) + line;
    return line.includes(waiting) ? line : line.replace(THROUGH_OPTIONS, (fields) => fields + waiting);
  });
}

/** The reverse. Whatever else has been edited since stays as it is. */
export function withDiskMount(fstab: Buffer, names: Names): Buffer {
  const comment = commentFor(names);
  return editLines(fstab, (line) =>
    line.startsWith(comment) ? line.slice(comment.length) : line.replace(waitingOptionsFor(names), ''),
  );
}
