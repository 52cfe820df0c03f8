import type { BlockDevice } from '../../base/io/block-device.js';
import type { Progress } from '../../cache/core/tasks.js';
import type { Engine } from '../../cache/engine.js';
import type { RequestGate } from './request-gate.js';

/** A volume that clients reach through a gate. */
export interface GatedVolume {
  readonly gate: RequestGate;
  readonly device: BlockDevice;
  readonly hasClients: boolean;
}

/** Switches to write-through and drains, while clients carry on. The caller restores the settings. */
export async function drainInWriteThrough(engine: Engine, progress?: Progress): Promise<void> {
  const { settings } = engine.status();
  if (settings.mode === 'write-back') engine.configure({ ...settings, mode: 'write-through' });
  await engine.drain(undefined, progress);
}

/**
 * Holds the clients back and makes their writes durable, so that the engine can be closed and another take its place.
 * The next engine knows nothing of a failed sync, so one rejects here if a client would be misled by that.
 */
export async function quiesce(
  engine: Engine,
  gatedVolumes: readonly GatedVolume[],
  mustBeClean: boolean,
): Promise<void> {
  await Promise.all(gatedVolumes.map(({ gate }) => gate.hold()));
  if (mustBeClean) await engine.drain();
  const flushes = await Promise.allSettled(gatedVolumes.map(({ device }) => device.flush()));
  for (const [index, flush] of flushes.entries()) {
    if (flush.status === 'rejected' && gatedVolumes[index].hasClients) throw flush.reason;
  }
}
