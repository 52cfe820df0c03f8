import { dirname } from 'node:path';
import type { z } from 'zod';
import type { Warning } from '../base/errors.js';
import { MAX_VOLUMES } from '../base/io/block-key.js';
import { KIB, MIB, parseSize } from '../base/units.js';
import { COMPRESSIONS, DEFAULT_SETTINGS, MODES, type Settings } from '../cache/core/settings.js';
import { DEFAULT_RAM_POLICY, DEFAULT_SSD_POLICY, RAM_POLICIES, SSD_POLICIES } from '../policies/registry.js';
import { databaseSections } from './database-section.js';
import { tagIn } from './device-tags.js';
import {
  choice,
  duration,
  field,
  filePath,
  flag,
  listenAddress,
  resolvePath,
  section,
  sections,
  share,
  size,
  textField,
} from './fields.js';
import { checkVolumeNames, hintsSection, ruleSections } from './hints-section.js';
import { nbdSection } from './nbd-section.js';
import { raidKey } from './raid-key.js';
import { checkShares } from './shares.js';

export const SMALLEST_CACHE_BYTES = 4 * MIB;
export const BLOCK_SIZES = [4, 8, 16, 32, 64].map((kib) => kib * KIB);

export function isNbdUri(path: string): boolean {
  return /^nbds?(\+\w+)?:\/\//.test(path);
}

/** NBD has no use for one, and a volume's path is shown in the log, in `status` and on the health page. */
function withoutLogin(uri: string): string {
  return uri.replace(/^([^/]+\/\/)[^/]*@/, '$1');
}

const profile = textField('Write the name of a preset or the path of a profile, in quotes.', (text) => text);

function cachePath(folder: string) {
  return textField('Write a local path in quotes.', (text) => tagIn(text) ?? resolvePath(folder, text)).refine(
    (path) => !/^(UUID|LABEL)=/.test(path),
    "Formatting the cache erases its filesystem, and that name with it. Give PARTUUID=…, PARTLABEL=… or the device's path under /dev/disk/by-id.",
  );
}

/** A number, which may be quoted with its unit, as data sheets give it. */
const writeLimit = field('Write the drive writes a day as a number above 0, such as 1 or 0.3.', (value) => {
  const perDay = typeof value === 'string' ? Number(/^\s*([\d.]+)\s*(?:dwpd)?\s*$/i.exec(value)?.[1]) : value;
  return typeof perDay === 'number' && perDay > 0 ? perDay : undefined;
});

function cacheSection(folder: string) {
  return section({
    path: cachePath(folder),
    size: size('the device', SMALLEST_CACHE_BYTES).optional(),
    block_size: field('Write "4KiB", "8KiB", "16KiB", "32KiB" or "64KiB".', (value) =>
      BLOCK_SIZES.find((bytes) => bytes === parseSize(String(value))),
    ).optional(),
    mode: choice(MODES).default(DEFAULT_SETTINGS.mode),
    compression: choice(COMPRESSIONS).default(DEFAULT_SETTINGS.compression),
    policy: choice(Object.keys(SSD_POLICIES)).default(DEFAULT_SSD_POLICY),
    profile: profile.default('ssd'),
    dirty_limit: share(1, 90).default(DEFAULT_SETTINGS.dirtyLimit),
    max_dirty_age: duration.default(DEFAULT_SETTINGS.maxDirtyAgeMs),
    pin_limit: share(0, 90).default(DEFAULT_SETTINGS.pinLimit),
    read_ahead: flag.default(DEFAULT_SETTINGS.readAhead),
    write_limit: writeLimit.optional(),
    adaptive_shares: flag.default(false),
    ephemeral: flag.default(false),
  })
    .refine(({ ephemeral, mode }) => !ephemeral || mode !== 'write-back', {
      path: ['mode'],
      message:
        'An ephemeral SSD would take the dirty data with it. Choose "write-through", or take cache.ephemeral out.',
    })
    .transform((cache) => ({
      path: cache.path,
      tag: tagIn(cache.path),
      sizeBytes: cache.size?.bytes,
      sizeShare: cache.size?.share,
      blockBytes: cache.block_size,
      policy: cache.policy,
      profile: cache.profile,
      adaptsShares: cache.adaptive_shares,
      ephemeral: cache.ephemeral,
      settings: {
        mode: cache.mode,
        compression: cache.compression,
        dirtyLimit: cache.dirty_limit,
        maxDirtyAgeMs: cache.max_dirty_age,
        pinLimit: cache.pin_limit,
        readAhead: cache.read_ahead,
        writeLimit: cache.write_limit,
      } satisfies Settings,
    }));
}

const memorySection = section({
  size: size('the memory').optional(),
  policy: choice(Object.keys(RAM_POLICIES)).default(DEFAULT_RAM_POLICY),
}).transform((memory) => ({ sizeBytes: memory.size?.bytes, sizeShare: memory.size?.share, policy: memory.policy }));

function volumeSection(folder: string) {
  return section({
    name: textField('Write up to 64 letters, digits, "_", "." or "-" in quotes, such as "data".', (name) =>
      /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.-]{0,63}$/u.test(name) ? name : undefined,
    ),
    path: textField('Write the path of a block device or file, UUID=…, LABEL=… or an NBD URI, in quotes.', (path) =>
      isNbdUri(path) ? withoutLogin(path) : (tagIn(path) ?? resolvePath(folder, path)),
    ),
    read_only: flag.default(false),
    trim: flag.default(true),
    min_share: share(0, 90).optional(),
    max_share: share(1, 100).optional(),
    assume_durable: flag.default(false),
    sector_size: field('Write 512 or 4096.', (value) =>
      [512, 4 * KIB].find((bytes) => bytes === parseSize(String(value))),
    ).optional(),
    profile: profile.optional(),
    raid: raidKey.optional(),
  }).transform(({ min_share, max_share, read_only, assume_durable, sector_size, ...volume }) => ({
    ...volume,
    tag: tagIn(volume.path),
    share: (min_share ?? max_share) === undefined ? undefined : { least: min_share ?? 0, most: max_share ?? 1 },
    readOnly: read_only,
    assumeDurable: assume_durable,
    sectorBytes: sector_size,
  }));
}

function volumeSections(folder: string) {
  return sections('volume', volumeSection(folder))
    .min(1, 'Add a [[volume]] section, with a name and a path.')
    .max(MAX_VOLUMES, `One cache takes at most ${MAX_VOLUMES} volumes.`)
    .superRefine(checkShares)
    .superRefine((volumes, context) => {
      for (const key of ['name', 'path'] as const) {
        const repeated = volumes.findIndex((one, index) => volumes.findIndex((v) => v[key] === one[key]) < index);
        const message = `An earlier volume has the same ${key}. Give each volume its own.`;
        if (repeated >= 0) context.addIssue({ code: 'custom', path: [repeated, key], message });
      }
    });
}

/** The whole file. Paths come out absolute, sizes in bytes and times in milliseconds. */
export function configSchema(file: string) {
  const folder = dirname(file);
  return section({
    state_dir: filePath(folder).prefault('state'),
    cache: cacheSection(folder),
    memory: memorySection.prefault({}),
    volume: volumeSections(folder),
    nbd: nbdSection(folder).prefault({}),
    hints: hintsSection.prefault({}),
    rule: ruleSections.default([]),
    database: databaseSections(folder).default([]),
    verify: section({ every: duration.optional() })
      .transform(({ every }) => ({ everyMs: every }))
      .prefault({}),
    metrics: section({ listen: listenAddress }).optional(),
    log: section({
      level: choice(['debug', 'info', 'warn', 'error'], { warning: 'warn', err: 'error' }).default('info'),
    }).prefault({}),
  })
    .superRefine(checkVolumeNames)
    .transform(({ state_dir, volume, ...others }) => ({ file, stateDir: state_dir, volumes: volume, ...others }));
}

export type WrittenConfig = z.output<ReturnType<typeof configSchema>>;
/** With tags and percentages worked out for this host. */
export type Config = WrittenConfig & { readonly warnings: readonly Warning[] };
export type VolumeConfig = Config['volumes'][number];
