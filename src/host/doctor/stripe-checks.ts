import { stripeBytes } from '../../base/stripes.js';
import { formatSize } from '../../base/units.js';
import type { Config, VolumeConfig } from '../../config/schema.js';
import { findStripes } from '../../daemon/setup/volume-stripes.js';
import { describeStripes, type StripesReport, stripesReport } from '../../daemon/status/stripes-report.js';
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
  if (!report) return;
  yield ok(`It ${describeStripes(report)}.`);
  if (!stripes) return;
  if (stripes.parityDisks > 0 && (stripes.offsetBytes % blockBytes !== 0 || stripeBytes(stripes) % blockBytes !== 0)) {
    yield warning(
      `The cache's blocks of ${formatSize(blockBytes)} straddle its stripes, so none can be completed.`,
      'Start the partition on a multiple of 1 MiB, and keep cache.block_size within the chunk.',
    );
  }
}
