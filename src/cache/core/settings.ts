export const MODES = ['write-through', 'write-back', 'write-around', 'pass-through'] as const;

export type Mode = (typeof MODES)[number];

export const COMPRESSIONS = ['auto', 'off'] as const;

/** What may change while the engine runs. */
export interface Settings {
  readonly mode: Mode;
  /** Of what is stored from now on. */
  readonly compression: (typeof COMPRESSIONS)[number];
  /** The share of the cache, 0 to 1, that may be dirty before writers are slowed. */
  readonly dirtyLimit: number;
  readonly maxDirtyAgeMs: number;
  /** The share of the cache, 0 to 1, that may be pinned. */
  readonly pinLimit: number;
  /** Whether anything is read before a client asks for it. */
  readonly readAhead: boolean;
  /** How many times the cache's size may be written to the SSD in a day. Any number, unless given. */
  readonly writeLimit?: number;
}

export const DEFAULT_SETTINGS: Settings = {
  mode: 'write-through',
  compression: 'auto',
  dirtyLimit: 0.6,
  maxDirtyAgeMs: 30 * 60_000,
  pinLimit: 0.5,
  readAhead: true,
};
