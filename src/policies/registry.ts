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

/** An upper bound on each SSD policy's memory per entry, ghosts included. Fixed tables add under 1 MiB. */
export const POLICY_BYTES_PER_BLOCK: Readonly<Record<string, number>> = {
  hybrid: 26,
  lru: 9,
  cac: 88,
  cc: 88,
  tac: 39,
  lru2: 56,
  arc: 33,
  s3fifo: 34,
  priority: 9,
  clic: 96,
  'dp-clic': 96,
  tq: 81,
};
