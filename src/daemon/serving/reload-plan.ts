import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../../config/schema.js';
import type { ReloadReport } from '../context/daemon.js';

type Keys = Record<string, (config: Config) => unknown>;

const LIVE_KEYS: Keys = {
  'cache.path': ({ cache }) => cache.path,
  'cache.size': ({ cache }) => cache.sizeBytes,
  'cache.block_size': ({ cache }) => cache.blockBytes,
  'cache.ephemeral': ({ cache }) => cache.ephemeral,
  volume: ({ volumes }) => volumes,
  'cache.mode': ({ cache }) => cache.settings.mode,
  'cache.compression': ({ cache }) => cache.settings.compression,
  'cache.dirty_limit': ({ cache }) => cache.settings.dirtyLimit,
  'cache.max_dirty_age': ({ cache }) => cache.settings.maxDirtyAgeMs,
  'cache.pin_limit': ({ cache }) => cache.settings.pinLimit,
  'cache.read_ahead': ({ cache }) => cache.settings.readAhead,
  'cache.write_limit': ({ cache }) => cache.settings.writeLimit,
  memory: ({ memory }) => memory,
  hints: ({ hints }) => hints,
  rule: ({ rule }) => rule,
  'verify.every': ({ verify }) => verify.everyMs,
  metrics: ({ metrics }) => metrics,
  'log.level': ({ log }) => log.level,
};

const START_KEYS: Keys = {
  state_dir: ({ stateDir }) => stateDir,
  'cache.policy': ({ cache }) => cache.policy,
  'cache.adaptive_shares': ({ cache }) => cache.adaptsShares,
  'cache.profile': ({ cache }) => cache.profile,
  volume: ({ volumes }) => volumes,
  nbd: ({ nbd }) => nbd,
};

/**
 * The configuration in force after a reload: the file's, except for what only a start can change. That includes the
 * section of a volume that is being served, because its clients must never be switched to another disk.
 */
export function planReload(
  running: Config,
  wanted: Config,
  isServed: (volume: string) => boolean = () => true,
): { config: Config; report: ReloadReport } {
  const { stateDir, nbd } = running;
  const { policy, adaptsShares, profile } = running.cache;
  const cache = { ...wanted.cache, policy, adaptsShares, profile };
  const volumes = wanted.volumes.map(
    (volume) => running.volumes.find(({ name }) => name === volume.name && isServed(name)) ?? volume,
  );
  const config = { ...wanted, stateDir, cache, volumes, nbd };
  const differing = (keys: Keys, other: Config): string[] =>
    Object.keys(keys).filter((key) => !isDeepStrictEqual(keys[key](config), keys[key](other)));
  return { config, report: { applied: differing(LIVE_KEYS, running), needs_restart: differing(START_KEYS, wanted) } };
}
