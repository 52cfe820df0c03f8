import type { PageExtent, VolumeRange } from '../pages/page-map.js';
import type { HintRange } from './protocol.js';

/** The columns of the table of extents. */
const [ON_VOLUME, IN_SPACE, LENGTH] = [0, 1, 2];
const COLUMNS = 3;

/** Those ranges of one hint that hold pages, searchable from either side. */
export class PageExtents {
  readonly sizeBytes: number;
  readonly spaceStartBytes: number;
  readonly spaceEndBytes: number;
  /** In the order of the space. */
  private readonly rows: Float64Array;
  private readonly volumeOrder: Uint16Array;

  constructor(ranges: readonly HintRange[]) {
    const rows = ranges
      .flatMap((range) =>
        range.space_offset_bytes === undefined
          ? []
          : [[range.offset_bytes, range.space_offset_bytes, range.length_bytes]],
      )
      .sort((a, b) => a[IN_SPACE] - b[IN_SPACE]);
    this.rows = Float64Array.from(rows.flat());
    this.volumeOrder = Uint16Array.from(rows.keys()).sort((a, b) => rows[a][ON_VOLUME] - rows[b][ON_VOLUME]);
    this.sizeBytes = rows.reduce((sum, row) => sum + row[LENGTH], 0);
    this.spaceStartBytes = rows[0]?.[IN_SPACE] ?? 0;
    this.spaceEndBytes = rows.reduce((end, row) => Math.max(end, row[IN_SPACE] + row[LENGTH]), 0);
  }

  /** -1 if no page lies there. */
  spaceOffsetOf(offsetBytes: number): number {
    const row = this.rowHolding(ON_VOLUME, offsetBytes);
    return row < 0 ? -1 : this.rows[row + IN_SPACE] + offsetBytes - this.rows[row + ON_VOLUME];
  }

  /** The rest of the extent that holds this byte of the space. */
  rangeFrom(spaceOffsetBytes: number): Omit<VolumeRange, 'volumeId'> | undefined {
    if (spaceOffsetBytes < this.spaceStartBytes || spaceOffsetBytes >= this.spaceEndBytes) return undefined;
    const row = this.rowHolding(IN_SPACE, spaceOffsetBytes);
    if (row < 0) return undefined;
    const skippedBytes = spaceOffsetBytes - this.rows[row + IN_SPACE];
    return {
      offsetBytes: this.rows[row + ON_VOLUME] + skippedBytes,
      lengthBytes: this.rows[row + LENGTH] - skippedBytes,
    };
  }

  extents(volumeId: number, file: string): PageExtent[] {
    return Array.from(this.volumeOrder, (index) => {
      const [offsetBytes, spaceOffsetBytes, lengthBytes] = this.rows.subarray(index * COLUMNS);
      return { volumeId, offsetBytes, lengthBytes, file, spaceOffsetBytes };
    });
  }

  private rowHolding(column: number, offsetBytes: number): number {
    let low = 0;
    let high = this.volumeOrder.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const row = COLUMNS * (column === ON_VOLUME ? this.volumeOrder[middle] : middle);
      const start = this.rows[row + column];
      if (offsetBytes < start) high = middle;
      else if (offsetBytes >= start + this.rows[row + LENGTH]) low = middle + 1;
      else return row;
    }
    return -1;
  }
}
