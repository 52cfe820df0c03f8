import { assert } from '../../base/assert.js';
import { onHugePages } from '../../base/memory/huge-pages.js';
import { cellsOf, GROUP_CELLS } from '../../mapping/shape.js';

/*
 * A byte for each cell. A cell is taken from when a write gets it until it may be written again, and live while an
 * entry has its block there. The first cell of a slot also counts the references to the slot.
 */
const TAKEN = 0x80;
const LIVE = 0x40;
const REFERENCES = 0x3f;
const CHUNK_GROUPS = 256;
const CHUNKS_PER_TURN = 1024;

/** By a group's four bits: the longest run that is clear, and where the shortest run of at least a length starts. */
const runsOf = (bits: number): [start: number, length: number][] =>
  [
    ...[0, 1, 2, 3]
      .map((cell) => (bits >> cell) & 1)
      .join('')
      .matchAll(/0+/g),
  ].map((run) => [run.index, run[0].length]);
const RUNS = Array.from({ length: 2 ** GROUP_CELLS }, (_, bits) =>
  runsOf(bits).sort((one, other) => one[1] - other[1]),
);
const LONGEST_RUN = Uint8Array.from(RUNS, (runs) => runs.at(-1)?.[1] ?? 0);

function bitsOf(word: number, shift: number): number {
  return Math.imul((word >>> shift) & 0x01010101, 0x10204080) >>> 28;
}

/** Which of the SSD's cells are free. It finds the tightest hole for a slot without a search through them all. */
export class CellAllocator {
  /** How many plain blocks could be written now, and how many once all that no entry uses is free. */
  freeBlocks = 0;
  unusedBlocks = 0;
  liveCells = 0;
  private readonly chunks: number;
  private readonly bytes: Uint8Array;
  private readonly groups: Uint32Array;
  /** By a group's four bits: how many plain blocks fit where they are clear. */
  private readonly blocksIn: Uint8Array;
  /** For each length: how many groups of each chunk have it as their longest hole, and the chunks that may have any. */
  private readonly holes: { counts: Uint16Array; listed: Uint8Array; chunks: number[] }[];

  constructor(
    count: number,
    private readonly blockCells: number,
  ) {
    this.groups = onHugePages(new Uint32Array(Math.ceil(count / GROUP_CELLS)));
    this.bytes = new Uint8Array(this.groups.buffer).fill(TAKEN | LIVE, count);
    this.blocksIn = Uint8Array.from(RUNS, (runs) =>
      runs.reduce((sum, run) => sum + Math.floor(run[1] / blockCells), 0),
    );
    this.chunks = Math.ceil(this.groups.length / CHUNK_GROUPS);
    this.holes = Array.from({ length: GROUP_CELLS + 1 }, () => ({
      counts: new Uint16Array(this.chunks),
      listed: new Uint8Array(this.chunks),
      chunks: [],
    }));
  }

  /** Before `findFreeCells`, notes an entry's slot. False if that contradicts what was noted before. */
  restore(slot: number, shape: number, mostReferences: number): boolean {
    const { bytes } = this;
    const cells = cellsOf(shape, this.blockCells);
    const references = bytes[slot] & REFERENCES;
    for (let cell = slot + 1; cell < slot + cells; cell++) {
      if (bytes[cell] !== (references === 0 ? 0 : TAKEN | LIVE)) return false;
      bytes[cell] = TAKEN | LIVE;
    }
    if (references >= mostReferences || (references === 0 && bytes[slot] !== 0)) return false;
    bytes[slot] = TAKEN | LIVE | (references + 1);
    if (references === 0) this.liveCells += cells;
    return true;
  }

  /** Counts the holes, once. It goes backwards, because the chunk that is counted last is used first. */
  async findFreeCells(pause: () => Promise<void>): Promise<void> {
    for (let chunk = this.chunks - 1; chunk >= 0; chunk--) {
      const end = Math.min((chunk + 1) * CHUNK_GROUPS, this.groups.length);
      for (let group = chunk * CHUNK_GROUPS; group < end; group++) this.count(group, 1);
      if (chunk % CHUNKS_PER_TURN === CHUNKS_PER_TURN - 1) await pause();
    }
  }

  /** The first of that many cells in a row, or -1. */
  take(cells: number): number {
    for (let length = cells; length <= GROUP_CELLS; length++) {
      const group = this.groupWithHole(length);
      if (group < 0) continue;
      const [start] = RUNS[bitsOf(this.groups[group], 7)].find((run) => run[1] >= cells) as [number, number];
      const slot = group * GROUP_CELLS + start;
      this.mark(slot, cells, TAKEN);
      return slot;
    }
    return -1;
  }

  free(slot: number, cells: number): void {
    assert(this.bytes[slot] === TAKEN, 'a slot is freed once, and only when no entry names it');
    this.mark(slot, cells, 0);
  }

  referencesTo(slot: number): number {
    return this.bytes[slot] & REFERENCES;
  }

  addReference(slot: number, cells: number): void {
    assert(this.bytes[slot] & TAKEN, 'an entry names only a slot that was allocated');
    if (this.referencesTo(slot) === 0) {
      this.mark(slot, cells, TAKEN | LIVE);
      this.liveCells += cells;
    }
    this.bytes[slot]++;
  }

  /** Returns whether it was the last. */
  dropReference(slot: number, cells: number): boolean {
    assert(this.referencesTo(slot) > 0, 'a slot is given up only by an entry that names it');
    if ((--this.bytes[slot] & REFERENCES) > 0) return false;
    this.mark(slot, cells, TAKEN);
    this.liveCells -= cells;
    return true;
  }

  private mark(slot: number, cells: number, value: number): void {
    this.count(slot >>> 2, -1);
    for (let cell = slot; cell < slot + cells; cell++) this.bytes[cell] = value;
    this.count(slot >>> 2, 1);
  }

  private count(group: number, change: number): void {
    const word = this.groups[group];
    const taken = bitsOf(word, 7);
    this.freeBlocks += change * this.blocksIn[taken];
    this.unusedBlocks += change * this.blocksIn[bitsOf(word, 6)];
    if (LONGEST_RUN[taken] === 0) return;
    const { counts, listed, chunks } = this.holes[LONGEST_RUN[taken]];
    const chunk = Math.floor(group / CHUNK_GROUPS);
    counts[chunk] += change;
    if (listed[chunk]) return;
    listed[chunk] = 1;
    chunks.push(chunk);
  }

  private groupWithHole(length: number): number {
    const { counts, listed, chunks } = this.holes[length];
    while (chunks.length > 0 && counts[chunks[chunks.length - 1]] === 0) listed[chunks.pop() as number] = 0;
    if (chunks.length === 0) return -1;
    let group = chunks[chunks.length - 1] * CHUNK_GROUPS;
    while (LONGEST_RUN[bitsOf(this.groups[group], 7)] !== length) group++;
    return group;
  }
}
