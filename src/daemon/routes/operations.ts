import { z } from 'zod';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { Progress } from '../../cache/core/tasks.js';
import { volumeNamed } from '../../config/load.js';
import type { VolumeRecord } from '../identity/volume-records.js';
import type { OpenCache } from '../setup/open-cache.js';
import { incompleteListWarning } from '../state/incomplete-volumes.js';
import { dirtyBytesOf } from '../volumes/volume-set.js';
import { durabilityWarnings } from '../volumes/volume-traits.js';

/** Work on a cache that a running daemon does on request, and that a command does itself if there is none. */
export interface Operation<Input, Result> {
  readonly input: z.ZodType<Input>;
  /** False for the ways out of a refusal, which must work while the cache cannot start. */
  readonly needsStart: boolean;
  run(cache: OpenCache, input: Input, context: { serving: boolean; progress: Progress }): Promise<Result>;
}

function operation<Input, Result>(definition: Operation<Input, Result>): Operation<Input, Result> {
  return definition;
}

/** The named volume, or all. Volumes that have left the configuration count while the mapping remembers them. */
function select({ volumes }: OpenCache, name: string | undefined): readonly VolumeRecord[] {
  return name === undefined ? volumes.records.all() : [volumeNamed(volumes.records.all(), name)];
}

function requireStopped(serving: boolean, action: string): void {
  if (serving) throw new UserError(`Cannot ${action} while the daemon is serving.`, 'Stop the daemon first.');
}

const drain = operation({
  input: z.strictObject({ volume: z.string().optional() }),
  needsStart: true,
  async run(cache, { volume }, { progress }) {
    const { engine, volumes } = cache;
    const selected = select(cache, volume);
    const dirtyBytes = (): number => selected.reduce((sum, { id }) => sum + dirtyBytesOf(engine, id), 0);
    const drained_bytes = dirtyBytes();
    const requireVolumes = (): Promise<void> => cache.files.requireVolumes(selected.map(({ name }) => name));
    await requireVolumes();
    if (volume === undefined) await engine.drain(undefined, progress);
    else if (!volumes.unavailable.has(volume)) await engine.drain(selected[0].id, progress);
    await requireVolumes();
    for (const { id, name } of selected) {
      if (volumes.unavailable.has(name) && dirtyBytesOf(engine, id) > 0) throw volumes.unavailable.get(name);
    }
    const warnings = volumes.open
      .filter(({ name }) => (volume ?? name) === name)
      .flatMap(({ config, traits }) => durabilityWarnings(config, traits));
    return { drained_bytes, dirty_bytes: dirtyBytes(), ...(warnings.length > 0 && { warnings }) };
  },
});

const scrub = operation({
  input: z.strictObject({}),
  needsStart: true,
  async run(cache, _input, { progress }) {
    const failure = cache.alarms().find(({ kind }) => kind === 'cache_failed');
    if (failure) throw new UserError(failure.message, '`thermocline lost` lists the writes that went with it.');
    const report = await cache.engine.scrub(progress);
    return {
      checked_blocks: report.checkedBlocks,
      dropped_blocks: report.droppedBlocks,
      lost_blocks: report.lostBlocks,
    };
  },
});

const ranges = operation({
  input: z.strictObject({ volume: z.string().optional(), which: z.enum(['lost', 'dirty']) }),
  needsStart: false,
  async run(cache, { volume, which }, { serving, progress }) {
    if (which === 'lost' && !serving) await cache.engine.scrub(progress);
    const found: { volume: string; offset_bytes: number; length_bytes: number }[] = [];
    const warnings: string[] = [];
    for (const record of select(cache, volume)) {
      if (cache.incompleteVolumes.has(record.id)) warnings.push(incompleteListWarning(record.name));
      const reason = which === 'lost' && cache.volumes.whyUnwritable(record);
      if (reason) {
        const dirtyBytes = dirtyBytesOf(cache.engine, record.id);
        if (dirtyBytes > 0)
          warnings.push(`${reason} The ${formatSize(dirtyBytes)} of writes held for it are not listed.`);
        continue;
      }
      for (const { offsetBytes, lengthBytes } of await cache.engine.ranges(record.id, which)) {
        found.push({ volume: record.name, offset_bytes: offsetBytes, length_bytes: lengthBytes });
      }
    }
    const isComplete = select(cache, volume).every(({ id }) => !cache.incompleteVolumes.has(id));
    return { ranges: found, warnings, ...(!isComplete && { incomplete: true }) };
  },
});

const discard = operation({
  input: z.strictObject({ volume: z.string(), which: z.enum(['lost', 'all']), dry_run: z.boolean().optional() }),
  needsStart: false,
  async run(cache, { volume, which, dry_run }, { serving, progress }) {
    const [record] = select(cache, volume);
    const { id } = record;
    const reason = which === 'lost' && cache.volumes.whyUnwritable(record);
    if (reason) {
      throw new UserError(
        `${reason} The cache keeps its writes until it is back. Nothing was changed.`,
        `If the disk is gone for good, stop the daemon and run \`thermocline discard ${volume} --all\`.`,
      );
    }
    if (which === 'lost' && !serving) await cache.engine.scrub(progress);
    const incomplete = cache.incompleteVolumes.has(id) ? { incomplete: true } : {};
    if (dry_run) {
      const atStake = await cache.engine.ranges(id, which === 'all' ? 'dirty' : 'lost');
      return { discarded_bytes: atStake.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0), ...incomplete };
    }
    cache.incompleteVolumes.requireWritable(cache.volumes.records.all());
    if (which === 'all') requireStopped(serving, 'discard writes that clients can still read');
    const dirtyBytes = dirtyBytesOf(cache.engine, id);
    if (!serving && dirtyBytes > 0) await cache.volumes.records.renewLineage(volume);
    const blocks = await cache.engine.discard(id, which);
    await cache.incompleteVolumes.remove(id);
    return { discarded_bytes: which === 'all' ? dirtyBytes : blocks * cache.engine.status().blockBytes, ...incomplete };
  },
});

const accept = operation({
  input: z.strictObject({ volume: z.string() }),
  needsStart: false,
  async run({ engine, volumes, incompleteVolumes }, { volume: name }, { serving }) {
    incompleteVolumes.requireWritable(volumes.records.all());
    requireStopped(serving, 'accept a changed volume');
    if (volumes.unavailable.has(name)) throw volumes.unavailable.get(name);
    const volume = volumeNamed(volumes.open, name);
    const { change = null } = volume;
    const dirty_bytes = dirtyBytesOf(engine, volume.id);
    if (dirty_bytes > 0 && volume.device.sizeBytes < (volumes.records.find(name)?.sizeBytes ?? 0)) {
      throw new UserError(
        `Volume "${name}" cannot take the writes that the cache holds for it: ${change}.`,
        `Grow it back, or give those writes up with \`thermocline discard ${name} --all\`.`,
      );
    }
    await volumes.accept(engine, volume);
    return { change, dirty_bytes };
  },
});

/** Each is `POST /v1/NAME` on the control socket, and streams `ProgressUpdate`s. */
export const OPERATIONS = { drain, scrub, ranges, discard, accept };

export type OperationName = keyof typeof OPERATIONS;
export type InputOf<Name extends OperationName> = Parameters<(typeof OPERATIONS)[Name]['run']>[1];
export type ResultOf<Name extends OperationName> = Awaited<ReturnType<(typeof OPERATIONS)[Name]['run']>>;

export interface ProgressUpdate {
  readonly done_bytes: number;
  readonly total_bytes: number;
  /** How long the rest of a drain would take on an idle disk. */
  readonly left_ms?: number;
  /** What the operation is waiting for, if it has stalled. */
  readonly warning?: string;
}
