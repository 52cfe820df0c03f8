import { systemClock } from '../base/async/clock.js';
import { UserError } from '../base/errors.js';
import { closest } from '../base/suggest.js';
import { formatSize, MIB } from '../base/units.js';
import type { Footprint } from '../cache/admin/inventory.js';
import type { Progress } from '../cache/core/tasks.js';
import type { Engine } from '../cache/engine.js';
import type { ByteRange } from '../cache/volume/volume.js';
import type { HintTable } from './hint-table.js';
import { lastPartOf, namesMeant, nameTest, splitName } from './names.js';
import type { StoredHint } from './objects.js';
import type { TableReport } from './protocol.js';
import { timeSlicer } from './time-slices.js';

/** Warming reports progress, and can be stopped, after each step. */
const WARM_STEP_BYTES = 8 * MIB;
const MOST_NAMES_SUGGESTED_FROM = 1000;
const MOST_NAMES_SHOWN = 5;

function sizeOf(storedHints: readonly StoredHint[]): number {
  return storedHints.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
}

function rangesOf({ bounds }: StoredHint): ByteRange[] {
  return Array.from({ length: bounds.length / 2 }, (_, index) => ({
    offsetBytes: bounds[2 * index],
    lengthBytes: bounds[2 * index + 1] - bounds[2 * index],
  }));
}

/** The one name among `names` that `typed` means, if any. */
export function onlyNameMeant(typed: string, names: readonly string[]): string | undefined {
  const meant = namesMeant(typed, names);
  if (meant.length <= 1) return meant[0];
  const shown = meant.slice(0, MOST_NAMES_SHOWN).join(', ');
  throw new UserError(
    `${meant.length} objects are named ${typed}.`,
    `Give a fuller name: ${shown}${meant.length > MOST_NAMES_SHOWN ? ', …' : ''}`,
  );
}

/** Finds, measures and loads tables by name. A table comes with its indexes, TOAST and partitions. */
export class Tables {
  constructor(
    private readonly hints: HintTable,
    private readonly engine: Engine,
  ) {}

  /** The full name of what a person typed. */
  async resolve(typed: string): Promise<string> {
    const isMeant = nameTest(typed);
    const candidates = new Set<string>();
    const others = new Set<string>();
    await this.hints.visit(({ names }) => {
      for (const name of names) {
        if (name === typed || isMeant(splitName(name))) candidates.add(name);
        else if (others.size < MOST_NAMES_SUGGESTED_FROM) others.add(name);
      }
    });
    const name = onlyNameMeant(typed, [...candidates]);
    if (name !== undefined) return name;
    if (others.size === 0) {
      throw new UserError('The daemon knows no tables yet.', 'Start `thermocline agent`, which tells it of them.');
    }
    const near = closest(lastPartOf(typed), [...others].map(lastPartOf));
    throw new UserError(
      `No table or index with data on a volume is named ${typed}.`,
      `${near ? `Did you mean "${near}"? ` : ''}\`thermocline objects\` lists those that there are.`,
    );
  }

  /** By full name. */
  async storedHintsOf(names: readonly string[]): Promise<Map<string, StoredHint[]>> {
    const found = new Map(names.map((name) => [name, [] as StoredHint[]]));
    await this.hints.visit((stored) => {
      for (const name of stored.names) found.get(name)?.push(stored);
    });
    return found;
  }

  async footprint(storedHints: readonly StoredHint[], signal: AbortSignal): Promise<Footprint> {
    const total = { cachedBytes: 0, storedBytes: 0, zeroBytes: 0 };
    const pause = timeSlicer(systemClock);
    for (const stored of storedHints) {
      for (const range of rangesOf(stored)) {
        signal.throwIfAborted();
        const { cachedBytes, storedBytes, zeroBytes } = await this.engine.footprint(stored.volumeId, range);
        total.cachedBytes += cachedBytes;
        total.storedBytes += storedBytes;
        total.zeroBytes += zeroBytes;
        await pause();
      }
    }
    return total;
  }

  async report(names: readonly string[], signal: AbortSignal): Promise<TableReport[]> {
    const reports: TableReport[] = [];
    for (const [name, storedHints] of await this.storedHintsOf(names)) {
      const { cachedBytes } = await this.footprint(storedHints, signal);
      reports.push({ name, size_bytes: sizeOf(storedHints), cached_bytes: cachedBytes });
    }
    return reports;
  }

  async warm(typed: readonly string[], progress: Progress, signal: AbortSignal): Promise<TableReport[]> {
    const names = await Promise.all(typed.map((name) => this.resolve(name)));
    const storedHints = [...new Set([...(await this.storedHintsOf(names)).values()].flat())];
    const totalBytes = sizeOf(storedHints);
    this.checkRoomToWarm(totalBytes);
    let doneBytes = 0;
    for (const stored of storedHints) {
      for (const { offsetBytes, lengthBytes } of rangesOf(stored)) {
        for (let skippedBytes = 0; skippedBytes < lengthBytes; skippedBytes += WARM_STEP_BYTES) {
          signal.throwIfAborted();
          const stepBytes = Math.min(WARM_STEP_BYTES, lengthBytes - skippedBytes);
          await this.engine.warm(stored.volumeId, {
            offsetBytes: offsetBytes + skippedBytes,
            lengthBytes: stepBytes,
          });
          doneBytes += stepBytes;
          progress(doneBytes, totalBytes);
        }
      }
    }
    return this.report(names, signal);
  }

  private checkRoomToWarm(sizeBytes: number): void {
    const { capacityBlocks, blockBytes, settings } = this.engine.status();
    if (settings.mode === 'pass-through') {
      throw new UserError('Nothing is cached in pass-through mode.', 'Set another cache.mode, and reload.');
    }
    if (sizeBytes <= capacityBlocks * blockBytes) return;
    throw new UserError(
      `That is ${formatSize(sizeBytes)}, and the cache holds ${formatSize(capacityBlocks * blockBytes)}.`,
      'Warm fewer tables, or only their indexes.',
    );
  }
}
