import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/schema.js';
import type { ReloadReport } from './types.js';

type Keys = Record<string, (config: Config) => unknown>;

const LIVE_KEYS: Keys = {
  'cache.mode': ({ cache }) => cache.settings.mode,
  'cache.compression': ({ cache }) => cache.settings.compression,
  'cache.dirty_limit': ({ cache }) => cache.settings.dirtyLimit,
  'cache.max_dirty_age': ({ cache }) => cache.settings.maxDirtyAgeMs,
  'cache.pin_limit': ({ cache }) => cache.settings.pinLimit,
  'cache.write_limit': ({ cache }) => cache.settings.writeLimit,
  hints: ({ hints }) => hints,
  rule: ({ rule }) => rule,
  'verify.every': ({ verify }) => verify.everyMs,
  'log.level': ({ log }) => log.level,
};

const START_KEYS: Keys = {
  state_dir: ({ stateDir }) => stateDir,
  'cache.path': ({ cache }) => cache.path,
  'cache.size': ({ cache }) => cache.sizeBytes,
  'cache.block_size': ({ cache }) => cache.blockBytes,
  'cache.policy': ({ cache }) => cache.policy,
  'cache.profile': ({ cache }) => cache.profile,
  memory: ({ memory }) => memory,
  volume: ({ volumes }) => volumes,
  nbd: ({ nbd }) => nbd,
  metrics: ({ metrics }) => metrics,
};

/** The configuration in force after a reload: the file's, except for what only a start can change. */
export function planReload(running: Config, wanted: Config): { config: Config; report: ReloadReport } {
  const changed = (keys: Keys): string[] =>
    Object.keys(keys).filter((key) => !isDeepStrictEqual(keys[key](running), keys[key](wanted)));
  const { stateDir, memory, volumes, nbd, metrics } = running;
  const cache = { ...running.cache, settings: wanted.cache.settings };
  return {
    config: { ...wanted, stateDir, cache, memory, volumes, nbd, metrics },
    report: { applied: changed(LIVE_KEYS), needs_restart: changed(START_KEYS) },
  };
}
