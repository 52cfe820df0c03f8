import type { PageLayout } from '../pages/checksums/check.js';

/** What the pages of one file have in common. */
export interface PageSource extends PageLayout {
  readonly object: string;
  readonly file: string;
  readonly pageBytes: number;
}

export interface BatchPage {
  readonly source: PageSource;
  readonly number: number;
  /** In the batch's data. */
  readonly positionBytes: number;
}

/** Pages as plain data, which can be sent to a thread or to a command. */
export interface PageBatch {
  readonly pages: readonly BatchPage[];
  readonly data: Uint8Array;
}

export function bytesOf(data: Uint8Array, { source, positionBytes }: BatchPage): Uint8Array {
  return data.subarray(positionBytes, positionBytes + source.pageBytes);
}
