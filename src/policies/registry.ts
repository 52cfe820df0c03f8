import { Gd2l } from './gd2l.js';
import { Lru } from './lru.js';
import type { PolicyContext, RamPolicy, SsdPolicy } from './policy.js';

export const SSD_POLICIES: Readonly<Record<string, (context: PolicyContext) => SsdPolicy>> = {
  lru: (context) => new Lru(context.entries),
};

export const RAM_POLICIES: Readonly<Record<string, (frames: number) => RamPolicy>> = {
  gd2l: (frames) => new Gd2l(frames),
  lru: (frames) => new Lru(frames),
};

export const DEFAULT_SSD_POLICY = 'lru';
export const DEFAULT_RAM_POLICY = 'gd2l';

/** An upper bound on each SSD policy's memory per entry, ghosts included. */
export const POLICY_BYTES_PER_BLOCK: Readonly<Record<string, number>> = {
  lru: 9,
};
