import { type DeviceProfile, PAGE_BYTES, requestMs } from '../../devices/model/profile.js';
import type { Separation } from '../report/report.js';
import type { StreamStats } from '../workload/stream.js';
import type { WorkloadSurvey } from '../workload/survey.js';
import { ruledAction } from './rules.js';
import type { SetupResult } from './setup-simulator.js';
import { copySeconds, isWorthAChange } from './worth.js';

const SHORTEST_RUN = 4;
const RIVALS_SHOWN = 3;

/** How much of sequential I/O's advantage is lost among this many streams, from 0 to 1, by the profile's table. */
function advantageLost(profile: DeviceProfile, contention: number): number {
  const aloneMs = requestMs(profile, 'sequential_read', PAGE_BYTES);
  const advantageMs = requestMs(profile, 'random_read', PAGE_BYTES) - aloneMs;
  let below = { streams: 1, lost: 0 };
  for (const { streams, sequential_read_ms } of profile.contention.toSorted((a, b) => a.streams - b.streams)) {
    const lost = advantageMs > 0 ? Math.min(1, Math.max(0, (sequential_read_ms - aloneMs) / advantageMs)) : 0;
    if (streams >= contention) {
      return below.lost + ((lost - below.lost) * (contention - below.streams)) / (streams - below.streams);
    }
    below = { streams, lost };
  }
  return below.lost;
}

/** Ozmen's cost of a request, by its size, its stream's run length and the contention factor. */
export function streamRequestMs(profile: DeviceProfile, bytes: number, runLength: number, contention: number): number {
  const sequentialMs = requestMs(profile, 'sequential_read', bytes);
  const seekShare = 1 / runLength + (1 - 1 / runLength) * advantageLost(profile, contention);
  return sequentialMs + seekShare * Math.max(0, requestMs(profile, 'random_read', bytes) - sequentialMs);
}

/** The sequential streams that lose most to others on their volume. Only requests that get past the cache count. */
export function adviseSeparations(survey: WorkloadSurvey, outcome: SetupResult, profile: DeviceProfile): Separation[] {
  const streams = survey.parts.flatMap(({ name, volume, stream, touchedBytes }) => {
    const usage = name === undefined ? undefined : outcome.objects.get(name);
    if (name === undefined || usage === undefined) return [];
    const writesHome = outcome.setup.mode !== 'write-back' || ruledAction(outcome.setup.rules, name) === 'bypass';
    const requests = usage.readMisses + (writesHome ? usage.writes : 0);
    return [{ name, volume, stream, touchedBytes, requests, burstRate: requests / stream.bursts().activeSlots, usage }];
  });
  const costMs = (stream: StreamStats, contention: number): number =>
    streamRequestMs(profile, stream.meanRequestBytes, stream.runLength, contention);
  return streams
    .filter(({ stream, requests }) => requests > 0 && stream.runLength >= SHORTEST_RUN)
    .flatMap((victim) => {
      const rivals = streams
        .filter((other) => other !== victim && other.volume === victim.volume)
        .map(({ name, stream, burstRate }) => ({
          name,
          weight: (victim.stream.overlap(stream) * burstRate) / victim.burstRate,
        }))
        .sort((a, b) => b.weight - a.weight);
      const contention = rivals.reduce((sum, { weight }) => sum + weight, 1);
      const savedMs = victim.requests * (costMs(victim.stream, contention) - costMs(victim.stream, 1));
      const savedSeconds = Math.min(savedMs / 1000, victim.usage.hddSeconds);
      if (!isWorthAChange(savedSeconds, outcome.cost.hdd_seconds, copySeconds(profile, victim.touchedBytes))) return [];
      return {
        name: victim.name,
        volume: survey.trace.volumes[victim.volume].name,
        from: rivals
          .filter(({ weight }) => weight >= 0.1 * rivals[0].weight)
          .slice(0, RIVALS_SHOWN)
          .map(({ name }) => name),
        contention,
        saved_hdd_seconds: savedSeconds,
      };
    })
    .sort((a, b) => b.saved_hdd_seconds - a.saved_hdd_seconds);
}
