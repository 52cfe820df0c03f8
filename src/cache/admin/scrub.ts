export interface ScrubReport {
  readonly checkedBlocks: number;
  /** Bad clean blocks: dropped, to be fetched again. */
  readonly droppedBlocks: number;
  readonly lostBlocks: number;
}
