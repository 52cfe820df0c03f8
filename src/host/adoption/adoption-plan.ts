import { once } from 'node:events';
import { existsSync, realpathSync } from 'node:fs';
import { createServer } from 'node:net';
import { basename, resolve } from 'node:path';
import { withCleanup } from '../../base/async/cleanup.js';
import { UserError, type Warning } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { tagIn } from '../../config/device-tags.js';
import { inTermsOfFlags } from '../../config/first-config.js';
import { HEADER_BYTES } from '../../config/geometry.js';
import type { Config } from '../../config/schema.js';
import { checkDevicesAreFree, storageIdOf } from '../../daemon/setup/device-users.js';
import { findExistingContent } from '../../daemon/setup/existing-content.js';
import { openFormatTarget } from '../../daemon/ssd/format-target.js';
import { mappingPath } from '../../daemon/state/mapping-file.js';
import { openDevice } from '../../devices/local/open-device.js';
import { entriesOf, statOrNothing } from '../../devices/local/sysfs.js';
import type { Geometry } from '../../mapping/store.js';
import { targetOf } from '../attach/target.js';
import { runTool } from '../attach/tools.js';
import { examineDraft } from '../doctor/doctor.js';
import { storageOf } from '../doctor/storage.js';
import { placementOf } from '../status/attachments.js';
import type { HostStatus } from '../status/host-status.js';
import { configOf } from './config-text.js';
import { describeDisk, isEncrypted, mountHolding } from './disks.js';
import { type Filesystem, filesystemOf } from './filesystem.js';
import { FSTAB, type FstabEntry, fstabEntries, hasOption } from './fstab-text.js';
import type { Host } from './host.js';
import { checkInnerMounts, checkNoneAdoptedInside, checkOnlyDatabaseUses, outageFor, serversOn } from './outage.js';
import { checkDaemonIsCurrent } from './preconditions.js';
import { type Adoption, type AdoptionRecord, type CacheFacts, CONFIG_FILE, isWithin, RECORD_FILE } from './record.js';
import { configTextWith, readConfigText } from './steps.js';
import { BLKID_FILE } from './system-files.js';

const DEFAULT_STATE_DIR = '/var/lib/thermocline';
const METRICS_PORTS = Array.from({ length: 10 }, (_, index) => 9478 + index);

export interface AdoptFlags {
  readonly cache?: string;
  readonly cacheSize?: string;
  readonly stateDir?: string;
}

export interface AdoptionPlan {
  /** With the new adoption in it. */
  readonly record: AdoptionRecord;
  readonly adoption: Adoption;
  readonly config: Config;
  readonly filesystem: Filesystem;
  /** Undefined if the volume joins a cache that is there. */
  readonly newCacheBytes?: number;
  /** The database's data on other filesystems. */
  readonly uncached: readonly { readonly role: string; readonly path: string; readonly isOnRoot: boolean }[];
  readonly writesBlkidFile: boolean;
  readonly warnings: readonly Warning[];
}

function realFolder(folder: string): string {
  if (statOrNothing(folder)?.isDirectory()) return realpathSync(folder);
  throw new UserError(
    `${folder} is not a folder.`,
    "Name the database's data directory, or where its disk is mounted.",
  );
}

/** After an interruption the disk may not be mounted, and the folder that was named may then not exist. */
export function adoptionAt(record: AdoptionRecord, folder: string): Adoption | undefined {
  const path = existsSync(folder) ? realpathSync(folder) : resolve(folder);
  const holder = mountHolding(path).mountPoint;
  return record.adoptions.findLast(({ mountPoint }) => isWithin(path, mountPoint) && isWithin(mountPoint, holder));
}

async function freeMetricsAddress(): Promise<string | undefined> {
  for (const port of METRICS_PORTS) {
    const server = createServer();
    const [{ status }] = await Promise.allSettled([once(server.listen(port, '127.0.0.1'), 'listening')]);
    if (status === 'rejected') continue;
    await once(server.close(), 'close');
    return `127.0.0.1:${port}`;
  }
  return undefined;
}

async function newCacheFacts({ cache, cacheSize, stateDir = DEFAULT_STATE_DIR }: AdoptFlags): Promise<CacheFacts> {
  if (cache === undefined) {
    throw new UserError(
      'There is no cache yet.',
      'Name a blank SSD with --cache, or a new file with --cache and --cache-size.',
    );
  }
  const path = tagIn(cache) ?? resolve(cache);
  const isDevice = statOrNothing(path)?.isBlockDevice();
  return {
    path: (isDevice && (await describeDisk(realpathSync(path))).lastingName) || path,
    size: cacheSize,
    stateDir: resolve(stateDir),
    ownsStateDir: entriesOf(stateDir).length === 0,
    metricsListen: await freeMetricsAddress(),
  };
}

function checkJoinsCache({ cache, stateDir }: Config, flags: AdoptFlags): void {
  const isSame = (given: string | undefined, path: string): boolean =>
    given === undefined || given === cache.tag || storageIdOf(given) === storageIdOf(path);
  if (isSame(flags.cache, cache.path) && isSame(flags.stateDir, stateDir)) return;
  throw new UserError(
    `This host has a cache already, on ${cache.path} with its mapping in ${stateDir}.`,
    'Leave --cache and --state-dir out to add the disk to that cache.',
  );
}

/** "data" for the first, then the last word of the mount point. It is also a unit's instance and a file's name. */
export function volumeNameFor(mountPoint: string, taken: readonly string[]): string {
  const word = basename(mountPoint).replace(/\W+/g, '_').slice(0, 32);
  const wanted = taken.length === 0 || !/[a-z]/i.test(word) ? 'data' : word;
  for (let count = 1; ; count++) {
    const name = count === 1 ? wanted : `${wanted}${count}`;
    if (!taken.includes(name)) return name;
  }
}

function checkKeepsOwnFilesOff(mountPoint: string, { cache, stateDir }: Config): void {
  const needed = [stateDir, cache.path, CONFIG_FILE, process.execPath, packagePath('dist')];
  const hidden = needed.find((path) => isWithin(realpathSync(storageOf(path).existingPath), mountPoint));
  if (hidden === undefined) return;
  throw new UserError(
    `${hidden} is on the filesystem to be cached, and the daemon needs it in order to serve that filesystem.`,
    'Choose another --cache or --state-dir, or give the database a disk of its own.',
  );
}

function checkBlankCache(config: Config): Promise<Geometry> {
  return withCleanup(async (cleanup) => {
    checkDevicesAreFree({ ...config, volumes: [] });
    const { device, geometry } = await openFormatTarget(config, 'look', cleanup);
    if (existsSync(mappingPath(config))) {
      throw new UserError(
        `${config.stateDir} holds the mapping of an earlier cache, which may have writes that its disks lack.`,
        'If that cache was drained, delete the folder. Otherwise put its configuration back, or choose another --state-dir.',
      );
    }
    const content = await findExistingContent(config, device);
    if (content.length > 0) {
      const blank = statOrNothing(config.cache.path)?.isFile() ? 'rm' : 'blkdiscard --force --zeroout';
      throw new UserError(
        content.join('\n'),
        `Check the path. If all that it holds may go, run \`${blank} ${config.cache.path}\`.`,
      );
    }
    // LVM, RAID or swap may hold a device that looks blank.
    if (device) cleanup.closing(await openDevice(config.cache.path, { exclusive: true, role: 'cache' }));
    return geometry;
  });
}

function checkHealthy(status: HostStatus): Geometry {
  const { alarms, capacity_blocks, block_bytes } = status;
  checkDaemonIsCurrent(status);
  if (alarms.length === 0) return { slots: capacity_blocks, blockBytes: block_bytes, dataOffsetBytes: HEADER_BYTES };
  throw new UserError(`The cache needs attention first: ${alarms[0].message}`, 'Run `thermocline status`.');
}

function uncachedFolders(mountPoint: string, record: AdoptionRecord): AdoptionPlan['uncached'] {
  const byMount = new Map<string, AdoptionPlan['uncached'][number]>();
  for (const { role, path } of serversOn(mountPoint).flatMap(({ folders }) => folders)) {
    const holder = mountHolding(path).mountPoint;
    if (byMount.has(holder) || record.adoptions.some((adoption) => adoption.mountPoint === holder)) continue;
    byMount.set(holder, { role, path, isOnRoot: holder === '/' });
  }
  return [...byMount.values()];
}

/** A mount that a boot could do without before, such as a backup disk, must not keep the database down now. */
function isRequired(inner: string, fstab: readonly FstabEntry[]): boolean {
  return (
    serversOn(inner).length > 0 ||
    fstab.some((entry) => entry.mountPoint === inner && !hasOption(entry, 'nofail', 'noauto'))
  );
}

async function hasNbdModule(): Promise<boolean> {
  const [{ status }] = await Promise.allSettled([runTool('modprobe', ['--dry-run', 'nbd'], '')]);
  return status === 'fulfilled';
}

function ownWarnings(host: Pick<Host, 'readFile'>, filesystem: Filesystem, config: Config): Warning[] {
  const warnings: Warning[] = [];
  if (isEncrypted(filesystem.sysfsFolder)) {
    warnings.push({
      message: `${filesystem.disk.node} is encrypted, and the cache will hold its data as the database sees it.`,
      remedy: `Make sure that ${config.cache.path} is encrypted too.`,
    });
  }
  const blkid = host.readFile(BLKID_FILE.path)?.toString();
  if (blkid !== undefined && !/^EVALUATE=udev\s*$/m.test(blkid)) {
    warnings.push({
      message: '`findfs` and `mount` will still find the bare disk by its UUID, though they cannot mount it.',
      remedy: `Put EVALUATE=udev in ${BLKID_FILE.path}.`,
    });
  }
  return warnings;
}

function checkNotCachedByHand(config: Config, folder: string): void {
  const { mountPoint } = mountHolding(folder);
  const volume = config.volumes.find(({ name }) =>
    placementOf(targetOf(config, name)).mount_points.includes(mountPoint),
  );
  if (!volume) return;
  throw new UserError(
    `${mountPoint} is cached already, as volume "${volume.name}", which was set up by hand.`,
    'To have `adopt` manage and guard it, first undo that as docs/operating/by-hand.md#undoing-it describes.',
  );
}

/** Makes every check that can be made while the database runs. It changes nothing. */
export async function planAdoption(
  host: Pick<Host, 'readFile'>,
  earlier: AdoptionRecord,
  givenFolder: string,
  flags: AdoptFlags,
  readStatus: (config: Config) => Promise<HostStatus>,
): Promise<AdoptionPlan> {
  const folder = realFolder(givenFolder);
  const text = readConfigText(host);
  const existing = text === undefined ? undefined : configOf(text);
  if (!existing && earlier.adoptions.length > 0) {
    throw new UserError(`${CONFIG_FILE} is missing, but ${RECORD_FILE} lists adopted disks.`, 'Put the file back.');
  }
  if (existing) checkNotCachedByHand(existing, folder);
  const fstab = fstabEntries(host.readFile(FSTAB) ?? Buffer.alloc(0));
  const filesystem = await filesystemOf(folder, fstab);
  const { mountPoint, disk, entry } = filesystem;
  const outage = await outageFor(mountPoint);
  if (outage.servers.length === 0) {
    throw new UserError(
      `No running PostgreSQL, MariaDB or MySQL keeps its data on ${mountPoint}.`,
      'Check the folder, and start the database: that is how its unit is found.',
    );
  }
  checkNoneAdoptedInside(mountPoint, earlier.adoptions, ', and adopt the outer one before the inner');
  checkInnerMounts(mountPoint, outage.innerMounts, fstab);
  checkOnlyDatabaseUses(mountPoint, outage);
  if (existing) checkJoinsCache(existing, flags);

  const followed = existing?.database.map(({ dataDir }) => dataDir) ?? [];
  const adoption: Adoption = {
    state: 'adopting',
    volume: volumeNameFor(mountPoint, existing?.volumes.map(({ name }) => name) ?? []),
    disk: disk.lastingName,
    filesystemUuid: disk.filesystemUuid,
    mountPoint,
    mountOptions: entry.options ?? 'defaults',
    isCheckedAtBoot: entry.isCheckedAtBoot,
    loadsNbdModule: await hasNbdModule(),
    boundUnits: [...new Set(outage.servers.map(({ unit }) => unit))],
    requiredMounts: outage.innerMounts.filter((inner) => isRequired(inner, fstab)),
    addedDataDirs: outage.servers.map(({ dataDir }) => dataDir).filter((dataDir) => !followed.includes(dataDir)),
    outage,
  };
  const cache = existing ? earlier.cache : await newCacheFacts(flags);
  const record = { ...earlier, cache, adoptions: [...earlier.adoptions, adoption] };
  try {
    const config = configOf(configTextWith(text, record, adoption));
    checkKeepsOwnFilesOff(mountPoint, config);
    const geometry = existing ? checkHealthy(await readStatus(existing)) : await checkBlankCache(config);
    const findings = await examineDraft(config, adoption.volume, geometry, !existing);
    const problems = findings.filter(({ level }) => level === 'problem');
    const told = ({ subject, message }: (typeof findings)[number]): string => `${subject}: ${message}`;
    if (problems.length > 0) throw new UserError(told(problems[0]), problems[0].remedy ?? '');
    const warnings = findings.flatMap((one) => (one.remedy === null ? [] : { message: told(one), remedy: one.remedy }));
    return {
      record,
      adoption,
      config,
      filesystem,
      newCacheBytes: existing ? undefined : geometry.slots * geometry.blockBytes,
      uncached: uncachedFolders(mountPoint, record),
      writesBlkidFile: host.readFile(BLKID_FILE.path) === undefined,
      warnings: [...config.warnings, ...warnings, ...ownWarnings(host, filesystem, config)],
    };
  } catch (error) {
    throw error instanceof UserError && !existing ? inTermsOfFlags(error, CONFIG_FILE) : error;
  }
}
