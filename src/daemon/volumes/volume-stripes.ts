import { dirname } from 'node:path';
import type { Config, VolumeConfig } from '../../config/schema.js';
import { raidOf } from '../../devices/model/array-profile.js';
import { readProfile } from '../../devices/model/profile-file.js';
import { PRESET_PROFILES } from '../../devices/model/profile-presets.js';
import { type Stripes, stripesOf } from '../../devices/raid-geometry.js';
import { kernelArrayOf, SMALLEST_STATED_CHUNK_BYTES } from '../../devices/stripes.js';

export type KnownStripes = Stripes & { readonly source: 'config' | 'md' | 'profile' | 'kernel' | 'nbd' };

/** Takes the RAID layout from the most reliable source that has one. A wrong boundary does harm, so none is guessed. */
export async function findStripes(
  config: Config,
  { path, raid, profile }: VolumeConfig,
  preferredBlockBytes = 0,
): Promise<KnownStripes | undefined> {
  if (raid === 'none') return undefined;
  const { startBytes, md, stated } = kernelArrayOf(path);
  if (raid) return { source: 'config', ...stripesOf(raid, raid.offsetBytes ?? startBytes) };
  if (md) return { source: 'md', ...md };
  const described = profile === undefined ? undefined : await readProfile(profile, dirname(config.file));
  // A preset is some array, not this one.
  const profiled = described && PRESET_PROFILES.get(described.name) !== described ? raidOf(described) : undefined;
  if (profiled) return { source: 'profile', ...stripesOf(profiled, startBytes) };
  if (stated) return { source: 'kernel', ...stated };
  if (preferredBlockBytes < SMALLEST_STATED_CHUNK_BYTES) return undefined;
  return { source: 'nbd', chunkBytes: preferredBlockBytes, dataDisks: 1, parityDisks: 0, offsetBytes: 0 };
}
