import { Arc } from './arc.js';
import { Cac } from './cac.js';
import { Cc } from './cc.js';
import { Clic } from './clic.js';
import { DpClic } from './dp-clic.js';
import { Gd2l } from './gd2l.js';
import { Hybrid } from './hybrid.js';
import { Lru } from './lru.js';
import { Lru2 } from './lru2.js';
import type { PolicyContext, RamPolicy, SsdPolicy } from './policy.js';
import { PriorityGroups } from './priority.js';
import { S3Fifo } from './s3fifo.js';
import { Tac } from './tac.js';
import { Tq } from './tq.js';

export const SSD_POLICIES: Readonly<Record<string, (context: PolicyContext) => SsdPolicy>> = {
  hybrid: (context) => new Hybrid(context),
  lru: (context) => new Lru(context.entries),
  cac: (context) => new Cac(context),
  cc: (context) => new Cc(context),
  tac: (context) => new Tac(context),
  lru2: (context) => new Lru2(context),
  arc: (context) => new Arc(context),
  s3fifo: (context) => new S3Fifo(context),
  priority: (context) => new PriorityGroups(context),
  clic: (context) => new Clic(context),
  'dp-clic': (context) => new DpClic(context),
  tq: (context) => new Tq(context),
};

export const RAM_POLICIES: Readonly<Record<string, (frames: number) => RamPolicy>> = {
  gd2l: (frames) => new Gd2l(frames),
  lru: (frames) => new Lru(frames),
};

export const DEFAULT_SSD_POLICY = 'hybrid';
export const DEFAULT_RAM_POLICY = 'gd2l';

interface PolicyMemory {
  /** For each block that the SSD holds uncompressed: tables of a fixed size, and the buckets of hash indexes. */
  readonly slotBytes: number;
  /** For each block that it holds in fact. */
  readonly blockBytes: number;
}

/** Upper bounds, ghosts included, with three entries for each slot. Fixed tables add under 1 MiB. */
const POLICY_MEMORY: Readonly<Record<string, PolicyMemory>> = {
  hybrid: { slotBytes: 10, blockBytes: 4 },
  lru: { slotBytes: 0, blockBytes: 9 },
  cac: { slotBytes: 9, blockBytes: 85 },
  cc: { slotBytes: 9, blockBytes: 85 },
  tac: { slotBytes: 23, blockBytes: 16 },
  lru2: { slotBytes: 9, blockBytes: 53 },
  arc: { slotBytes: 9, blockBytes: 30 },
  s3fifo: { slotBytes: 9, blockBytes: 29 },
  priority: { slotBytes: 0, blockBytes: 9 },
  clic: { slotBytes: 45, blockBytes: 201 },
  'dp-clic': { slotBytes: 45, blockBytes: 201 },
  tq: { slotBytes: 9, blockBytes: 78 },
};

/** The most memory that an SSD policy uses once it has held `cachedBlocks` at once. */
export function policyMemoryBytes(name: string, slots: number, cachedBlocks = slots): number {
  const { slotBytes, blockBytes } = POLICY_MEMORY[name];
  return slots * slotBytes + cachedBlocks * blockBytes;
}
