import { z } from 'zod';
import { UserError } from '../../base/errors.js';

export const CONFIG_FILE = '/etc/thermocline/thermocline.toml';
export const RECORD_FILE = '/etc/thermocline/adopted.json';
const VERSION = 1;

const server = z.object({
  product: z.enum(['PostgreSQL', 'MariaDB', 'MySQL']),
  unit: z.string(),
  dataDir: z.string(),
});

/** What has to stop while a mount changes over, and start again afterwards. */
const outage = z.object({
  servers: z.array(server),
  /** Running units that systemd stops along with the servers, and sockets that would start them again. */
  dependentUnits: z.array(z.string()),
  /** Other filesystems that are mounted inside this one, outermost first. */
  innerMounts: z.array(z.string()),
});

const adoption = z.object({
  /** 'adopting' and 'removing' mean that the command has not finished. */
  state: z.enum(['adopting', 'adopted', 'removing']),
  volume: z.string(),
  /** A name that the disk keeps across reboots. */
  disk: z.string(),
  filesystemUuid: z.string(),
  mountPoint: z.string(),
  /** As /etc/fstab had them. */
  mountOptions: z.string(),
  isCheckedAtBoot: z.boolean(),
  loadsNbdModule: z.boolean(),
  /** The database units that wait for this volume. */
  boundUnits: z.array(z.string()),
  /** The inner mounts without which the database must not start. */
  requiredMounts: z.array(z.string()),
  /** The [[database]] sections that `adopt` wrote. */
  addedDataDirs: z.array(z.string()),
  /** Of the command that ran last. */
  outage,
});

const cacheFacts = z.object({
  path: z.string(),
  size: z.string().optional(),
  stateDir: z.string(),
  /** Only a folder that `adopt` found missing or empty is cleared up. */
  ownsStateDir: z.boolean(),
  metricsListen: z.string().optional(),
});

const record = z.object({
  /** Oldest first. */
  adoptions: z.array(adoption),
  cache: cacheFacts.optional(),
  /** Whether the SSD is erased once its last volume has gone. */
  erasesCache: z.boolean().default(false),
  /** `remove` has switched write-back off to drain, and owes it to the volumes that stay. */
  owesWriteBack: z.boolean().default(false),
});

export type Server = z.output<typeof server>;
export type Outage = z.output<typeof outage>;
export type Adoption = z.output<typeof adoption>;
export type CacheFacts = z.output<typeof cacheFacts>;
/** What `adopt` found out, so that it can finish after an interruption and `remove` can undo it. */
export type AdoptionRecord = z.output<typeof record>;

export function parseRecord(content: Buffer | undefined): AdoptionRecord {
  if (content === undefined) return record.parse({ adoptions: [] });
  const damaged = (reason: string): UserError =>
    new UserError(
      `${RECORD_FILE} is damaged: ${reason}.`,
      'Restore it from a backup, or follow docs/operating/by-hand.md#undoing-it. It holds none of your data.',
    );
  let stored: { version?: unknown } | null;
  try {
    stored = JSON.parse(content.toString());
  } catch (error) {
    throw damaged((error as SyntaxError).message);
  }
  if (typeof stored?.version === 'number' && stored.version > VERSION) {
    throw new UserError(`${RECORD_FILE} was written by a newer Thermocline.`, 'Install that version again.');
  }
  if (stored?.version !== VERSION) throw damaged('it has no version');
  const { data, error } = record.safeParse(stored);
  if (!data) throw damaged(`${error.issues[0].path.join('.')} is not valid`);
  return data;
}

export function formatRecord(content: AdoptionRecord): string {
  return `${JSON.stringify({ version: VERSION, ...record.parse(content) }, undefined, 2)}\n`;
}

/** Whether `path` is `folder` or lies beneath it. */
export function isWithin(path: string, folder: string): boolean {
  return folder === '/' || `${path}/`.startsWith(`${folder}/`);
}
