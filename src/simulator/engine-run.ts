import { VirtualClock } from '../base/async/virtual-clock.js';
import { silentLog } from '../base/log.js';
import { SECTOR_BYTES } from '../base/units.js';
import { openEngine } from '../cache/engine.js';
import { formattedBytes } from '../config/geometry.js';
import { ModelledDisk } from '../devices/model/modelled-disk.js';
import { stripesOf } from '../devices/raid-geometry.js';
import { MemoryStore } from '../mapping/memory-store.js';
import { RAM_POLICIES } from '../policies/registry.js';
import { meteredVolume } from './metered-disk.js';
import { modelledCodec } from './modelled-codec.js';
import { RequestPacer } from './pacer.js';
import type { Run } from './run.js';
import { TraceReplayer } from './trace-replayer.js';

async function serve(run: Run, clock: VirtualClock): Promise<void> {
  const { trace, job, plan, hints } = run;
  const { geometry, settings } = plan;
  const cacheDevice = new ModelledDisk({ model: plan.cacheModel, clock, sizeBytes: formattedBytes(geometry) });
  const engine = await openEngine({
    clock,
    log: silentLog,
    geometry,
    cacheDevice,
    store: new MemoryStore(geometry),
    volumes: trace.volumes.map(({ name }, id) => ({
      id,
      name,
      device: meteredVolume(run, id, clock),
      stripes: plan.raid && !job.hidesStripes ? stripesOf(plan.raid) : undefined,
      // As in the daemon, the engine measures a volume that has no profile.
      costs: job.volumeProfile && !job.hidesCosts ? plan.costs : undefined,
    })),
    settings,
    memoryBytes: plan.memory.ramTierBytes,
    createSsdPolicy: (context) => run.createPolicy(context),
    createRamPolicy: RAM_POLICIES[plan.memoryPolicy],
    hints: trace.hasHints ? (volume, offsetBytes) => hints.within(volume, offsetBytes, SECTOR_BYTES) : undefined,
    checksum: () => 0,
    codec: modelledCodec(trace.compression, geometry.blockBytes),
  });
  engine.start();
  const timed = trace.durationMs > 0 && !job.ignoreTimes;
  await new TraceReplayer(run, engine).play(
    timed ? new RequestPacer(clock, () => engine.status().dirtyBlocks > 0) : undefined,
  );
  await engine.drain();
  await engine.close();
  // The engine would have gone on with another policy, whose figures must not pass for this one's.
  const disabled = engine.status().alarms.find(({ kind }) => kind === 'component_disabled');
  if (disabled) throw new Error(disabled.message);
  run.usage.result.ssdWrittenBytes = cacheDevice.usage.writtenBytes;
  run.usage.result.ssdSeconds = cacheDevice.usage.busyMs / 1000;
}

/** The daemon's own engine, from a cold start to the end of a drain, on modelled devices and a virtual clock. */
export function runEngine(run: Run): Promise<void> {
  const clock = new VirtualClock();
  return clock.run(serve(run, clock));
}
