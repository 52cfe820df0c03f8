import { MIB } from '../../base/units.js';
import { type DeviceProfile, diskModelOf } from '../../devices/model/profile.js';
import type { Kind } from '../../policies/hint.js';
import type { SpooledTrace } from '../../trace/spool.js';
import type { SetupResult } from '../placement/setup-simulator.js';
import { copySeconds, isWorthAChange } from '../placement/worth.js';
import type { LayoutReport, TableLayout } from '../report/report.js';
import { copyOffsetBytes, tableOrders, withReordered } from './reordering.js';
import { type ScatteredReads, scatteredReads } from './scattered-reads.js';

const REWRITABLE_KINDS: readonly Kind[] = ['table', 'index', 'toast', 'unknown'];
/** Of the table's own disk time. Rewriting a table is a night's work, and is not advised for less. */
const LEAST_SAVED_SHARE = 0.2;
/** Each table that is tried takes a simulation. */
const MOST_TABLES_CHECKED = 8;
/** A database copies the table once into its log, and once into the new file. */
const COPIES_TO_REWRITE = 2;

export interface LayoutInputs {
  /** One part in `factor` of the real one. */
  readonly trace: SpooledTrace;
  readonly factor: number;
  readonly profile: DeviceProfile;
  /** The advised set-up, as it ran on this trace. */
  readonly chosen: SetupResult;
  readonly runOn: (trace: SpooledTrace) => Promise<SetupResult>;
}

/** The whole table is rewritten, so each MiB that a read fell in counts whole. */
function spannedBytes({ offsetsBytes }: ScatteredReads): number {
  return new Set(offsetsBytes.map((offsetBytes) => Math.floor(offsetBytes / MIB))).size * MIB;
}

/** What storing each table in the order of its reads would save. A rough estimate picks the order, which is then simulated. */
export async function adviseLayout({ trace, factor, profile, chosen, runOn }: LayoutInputs): Promise<LayoutReport> {
  const model = diskModelOf(profile);
  const parts = scatteredReads(trace, chosen.setup.cacheBytes / factor)
    .filter(({ kind, pages }) => REWRITABLE_KINDS.includes(kind) && pages.length > 0)
    .map((reads) => {
      const usage = reads.name === undefined ? chosen.volumes[reads.volume] : chosen.objects.get(reads.name);
      const {
        orders: [best],
        ...counts
      } = tableOrders(reads, copyOffsetBytes(trace, reads), model);
      const rewriteSeconds = COPIES_TO_REWRITE * copySeconds(profile, factor * spannedBytes(reads));
      const judgedSeconds = (usage?.hddSeconds ?? 0) / 2;
      const pays = (savedSeconds: number): boolean =>
        savedSeconds >= LEAST_SAVED_SHARE * judgedSeconds &&
        isWorthAChange(savedSeconds, chosen.cost.hdd_seconds / 2, rewriteSeconds);
      return { reads, best, ...counts, rewriteSeconds, pays, roughSeconds: best.savedShare * judgedSeconds };
    });
  const promising = parts
    .filter(({ pays, roughSeconds }) => pays(roughSeconds))
    .sort((a, b) => b.roughSeconds - a.roughSeconds)
    .slice(0, MOST_TABLES_CHECKED);

  const tables: TableLayout[] = [];
  for (const { reads, best, misses, repeatedMisses, rewriteSeconds, pays } of promising) {
    const reordered = await withReordered(trace, reads, best, runOn);
    const savedSeconds = chosen.cost.hdd_seconds - reordered.cost.hdd_seconds;
    if (!pays(savedSeconds)) continue;
    tables.push({
      name: reads.name ?? null,
      volume: trace.volumes[reads.volume].name,
      kind: reads.kind,
      method: best.method,
      repeated_share: repeatedMisses / misses,
      saved_hdd_seconds: savedSeconds,
      saved_share: best.savedShare,
      rewrite_hdd_seconds: rewriteSeconds,
    });
  }
  const total = (count: 'misses' | 'repeatedMisses'): number => parts.reduce((sum, part) => sum + part[count], 0);
  return {
    repeated_share: total('misses') === 0 ? null : total('repeatedMisses') / total('misses'),
    tables: tables.sort((a, b) => b.saved_hdd_seconds - a.saved_hdd_seconds),
  };
}
