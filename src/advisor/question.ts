import { dirname } from 'node:path';
import { parse } from 'smol-toml';
import { UserError } from '../base/errors.js';
import { readTextFile } from '../base/files/text-file.js';
import { formatSize, GIB, MIB } from '../base/units.js';
import { DEFAULT_SETTINGS, type Settings } from '../cache/core/settings.js';
import { type Config, SMALLEST_CACHE_BYTES } from '../config/schema.js';
import type { DeviceProfile } from '../devices/model/profile.js';
import { readProfile } from '../devices/model/profile-file.js';
import { DEFAULT_SSD_POLICY } from '../policies/registry.js';
import type { AdviceFlags, Budget, ServiceLevel } from './flags.js';

/** What the user asks, and what is settled already. */
export interface Question {
  /** In whole MiB; infinite without a budget. */
  readonly budgetBytes: number;
  readonly sla?: ServiceLevel;
  /** Of the SSD. */
  readonly pricePerGibMonth?: number;
  readonly currency?: string;
  readonly policy: string;
  readonly settings: Settings;
  readonly blockBytes?: number;
  /** The daemon's default for each cache size, unless given. */
  readonly memoryBytes?: number;
  readonly memoryPolicy?: string;
  /** Without one, the engine measures the default modelled disk as it runs. */
  readonly volumeProfile?: DeviceProfile;
  /** The volume's profile was fitted to the trace, so the daemon will not have it. */
  readonly isVolumeMeasured?: boolean;
  readonly cacheProfile?: DeviceProfile;
  /** The user's own sections, as written, whose other keys the advised TOML keeps. */
  readonly sections?: { readonly cache?: object; readonly memory?: object };
}

function budgetBytesOf(budget: Budget | undefined, pricePerGibMonth: number | undefined): number {
  if (budget === undefined) return Infinity;
  if ('money' in budget && !pricePerGibMonth) {
    throw new UserError(
      `--budget ${budget.money} is an amount of money, and the SSD has no price.`,
      'Add --price, the cost of a GiB for a month, or give the budget as a size, such as 500GiB.',
    );
  }
  const bytes = 'bytes' in budget ? budget.bytes : (budget.money / (pricePerGibMonth as number)) * GIB;
  if (bytes < SMALLEST_CACHE_BYTES) {
    const problem = `The budget allows ${formatSize(bytes)} of SSD, and the smallest cache is ${formatSize(SMALLEST_CACHE_BYTES)}.`;
    throw new UserError(problem, 'Raise --budget.');
  }
  return Math.floor(bytes / MIB) * MIB;
}

/** The command line's flags, over the configuration's, over the defaults. */
export async function questionOf(flags: AdviceFlags, config?: Config): Promise<Question> {
  const profileOf = async (chosen?: string, configured?: string): Promise<DeviceProfile | undefined> => {
    if (chosen !== undefined) return readProfile(chosen);
    return config && configured !== undefined ? readProfile(configured, dirname(config.file)) : undefined;
  };
  const cacheProfile = await profileOf(flags.cacheProfile, config?.cache.profile);
  const pricePerGibMonth = flags.price?.amount ?? cacheProfile?.price_per_gib_month;
  const settings = config?.cache.settings ?? DEFAULT_SETTINGS;
  // A daemon may pass everything through just to be traced. The advice is for when it caches.
  const mode = flags.mode ?? (settings.mode === 'pass-through' ? DEFAULT_SETTINGS.mode : settings.mode);
  return {
    budgetBytes: budgetBytesOf(flags.budget, pricePerGibMonth),
    sla: flags.sla,
    pricePerGibMonth,
    currency: flags.price?.currency,
    policy: config?.cache.policy ?? DEFAULT_SSD_POLICY,
    settings: { ...settings, mode },
    blockBytes: config?.cache.blockBytes,
    memoryBytes: flags.memorySize ?? config?.memory.sizeBytes,
    memoryPolicy: config?.memory.policy,
    volumeProfile: await profileOf(flags.volumeProfile, config?.volumes.find(({ profile }) => profile)?.profile),
    cacheProfile,
    sections: config && parse(readTextFile(config.file)),
  };
}
