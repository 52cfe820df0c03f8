import { formatSize } from '../../base/units.js';
import type { Config, VolumeConfig } from '../../config/schema.js';
import { describeStripes, type StripesReport, stripesReport } from '../../daemon/status/stripes-report.js';
import { findStripes } from '../../daemon/volumes/volume-stripes.js';
import { stripeBytes } from '../../devices/raid-geometry.js';
import { kernelArrayOf } from '../../devices/stripes.js';
import { ok, type Verdict, warning } from './finding.js';

/** `running` is what a daemon that has the volume open found. */
export async function* checkStripes(
  config: Config,
  volume: VolumeConfig,
  blockBytes: number,
  known: { preferredBlockBytes?: number; running?: StripesReport | null },
): AsyncGenerator<Verdict> {
  const stripes = await findStripes(config, volume, known.preferredBlockBytes);
  const report = stripes ? stripesReport(stripes) : known.running?.source === 'nbd' && known.running;
  if (!report) {
    if (volume.raid !== 'none') yield ok('No stripes are known. If it lies on RAID 0, 5, 6 or 10, set volume.raid.');
    return;
  }
  const unknownParity = report.parity_disks === null ? ' If it lies on RAID 5 or 6, set volume.raid.' : '';
  yield ok(`It ${describeStripes(report)}.${unknownParity}`);
  if (!stripes) return;
  const { md } = kernelArrayOf(volume.path);
  if (md && (Object.keys(md) as (keyof typeof md)[]).some((key) => md[key] !== stripes[key])) {
    yield warning(`But it ${describeStripes(stripesReport({ ...md, source: 'md' }))}.`, 'Leave volume.raid out.');
  }
  if (stripes.parityDisks > 0 && (stripes.offsetBytes % blockBytes !== 0 || stripeBytes(stripes) % blockBytes !== 0)) {
    yield warning(
      `The cache's blocks of ${formatSize(blockBytes)} straddle its stripes, so none can be completed.`,
      'Start the partition on a multiple of 1 MiB, and keep cache.block_size within the chunk.',
    );
  }
}
