import type { Clock } from '../../base/async/clock.js';
import { MIB, SECTOR_BYTES } from '../../base/units.js';
import { timeSlicer } from '../../hints/time-slices.js';
import type { PageSpace, SharedPageMap, VolumeRange } from '../../pages/page-map.js';
import type { PageSource } from '../../scan/page-batch.js';

/** One read: long enough to outweigh its seek, and short enough for a client to wait behind. */
export const STEP_BYTES = 2 * MIB;

/** A point in a walk, which goes through the volumes by id, and through each from its start. */
export interface Cursor {
  readonly volumeId: number;
  readonly offsetBytes: number;
}

/** A page where the map had it at one moment. */
export interface MappedPage {
  readonly space: PageSpace;
  readonly source: PageSource;
  readonly number: number;
  /** None if a part of it is not mapped. */
  readonly ranges: readonly VolumeRange[];
}

export function sourceOf(space: PageSpace, file: string): PageSource {
  const { object, format, pageBytes, checksum, tablespaceId, unreadable } = space;
  return { object, file, format, pageBytes, checksum, tablespaceId, unreadable };
}

/** The steps that hold any of these spaces, in disk order. A walk may last days, so their pages are looked up late. */
export async function planSteps(
  clock: Clock,
  volumes: readonly { readonly id: number; readonly sizeBytes: number }[],
  spaces: readonly PageSpace[],
  from: Cursor = { volumeId: 0, offsetBytes: 0 },
): Promise<{ steps: Iterable<Cursor>; totalBytes: number }> {
  const ordered = volumes.filter(({ id }) => id >= from.volumeId).sort((one, other) => one.id - other.id);
  const marks = new Map(ordered.map(({ id, sizeBytes }) => [id, new Uint8Array(Math.ceil(sizeBytes / STEP_BYTES))]));
  const pause = timeSlicer(clock);
  let totalBytes = 0;
  for (const space of spaces) {
    for (const { volumeId, offsetBytes, lengthBytes } of space.extents()) {
      const startBytes = Math.max(offsetBytes, volumeId === from.volumeId ? from.offsetBytes : 0);
      const endBytes = offsetBytes + lengthBytes;
      if (startBytes >= endBytes || !marks.has(volumeId)) continue;
      marks.get(volumeId)?.fill(1, Math.floor(startBytes / STEP_BYTES), Math.ceil(endBytes / STEP_BYTES));
      totalBytes += endBytes - startBytes;
    }
    await pause();
  }
  function* steps(): Generator<Cursor> {
    for (const [volumeId, marked] of marks) {
      for (let step = marked.indexOf(1); step >= 0; step = marked.indexOf(1, step + 1)) {
        yield { volumeId, offsetBytes: step * STEP_BYTES };
      }
    }
  }
  return { steps: steps(), totalBytes };
}

/** The pages whose first byte lies in a step. One that several files share is listed for each. */
export function pagesAt(map: SharedPageMap, step: Cursor, isWanted: (space: PageSpace) => boolean): MappedPage[] {
  const pages: MappedPage[] = [];
  for (let offsetBytes = step.offsetBytes; offsetBytes < step.offsetBytes + STEP_BYTES; ) {
    const starting = map.allAt(step.volumeId, offsetBytes).filter(({ offsetInPageBytes }) => offsetInPageBytes === 0);
    let lengthBytes: number | undefined;
    for (const { space, file, page: number } of starting) {
      if (lengthBytes !== undefined && !isWanted(space)) continue;
      const ranges = space.locate(number);
      lengthBytes ??= ranges[0]?.lengthBytes ?? SECTOR_BYTES;
      if (!isWanted(space)) continue;
      const last = pages.at(-1);
      const source = last?.space === space && last.source.file === file ? last.source : sourceOf(space, file);
      pages.push({ space, source, number, ranges });
    }
    offsetBytes += lengthBytes ?? SECTOR_BYTES;
  }
  return pages;
}

/** The same page where the map has it now, if it still does. */
export function findAgain(map: SharedPageMap, { space, number }: MappedPage): MappedPage | undefined {
  const ranges = space.locate(number);
  const positions = ranges.length > 0 ? map.allAt(ranges[0].volumeId, ranges[0].offsetBytes) : [];
  const position = positions.find((one) => one.space === space);
  return position && { space, source: sourceOf(space, position.file), number, ranges };
}
