import type { PageExtent, PagePosition, PageSpace, VolumeRange } from '../pages/page-map.js';
import type { StoredHint } from './objects.js';
import type { OverlapMap } from './overlap-map.js';
import type { PageExtents } from './page-extents.js';
import type { HintPages } from './protocol.js';

function fileOf({ description }: StoredHint): string {
  return description.path ?? description.pages?.space ?? '';
}

function spaceOffsetIn(stored: StoredHint | undefined, offsetBytes: number): number {
  return stored?.pageExtents?.spaceOffsetOf(offsetBytes) ?? -1;
}

function positionIn(stored: StoredHint | undefined, offsetBytes: number): PagePosition | undefined {
  const spaceOffsetBytes = spaceOffsetIn(stored, offsetBytes);
  if (!stored?.space || spaceOffsetBytes < 0) return undefined;
  const { space } = stored;
  const page = Math.floor(spaceOffsetBytes / space.pageBytes);
  return { space, file: fileOf(stored), page, offsetInPageBytes: spaceOffsetBytes - page * space.pageBytes };
}

class Space implements PageSpace {
  readonly parts = new Map<StoredHint, PageExtents>();
  version = 0;
  sizeBytes = 0;

  /** The space's name and page format are those of the hint that arrived last. */
  constructor(
    private readonly all: PageSpaces,
    public latest: StoredHint,
    public pages: HintPages,
  ) {}

  get object(): string {
    return this.latest.names[0] ?? this.pages.space;
  }

  get objectId(): number {
    return this.latest.hint.objectId;
  }

  get format(): PageSpace['format'] {
    return this.pages.format;
  }

  get pageBytes(): number {
    return this.pages.page_bytes;
  }

  get checksum(): PageSpace['checksum'] {
    return this.pages.checksum;
  }

  get tablespaceId(): number | undefined {
    return this.pages.tablespace_id;
  }

  get unreadable(): string | undefined {
    return this.pages.unreadable;
  }

  get confirmedMs(): number {
    return this.all.confirmedMs ?? Number.POSITIVE_INFINITY;
  }

  table(): PageSpace | undefined {
    return this.pages.heap === undefined ? undefined : this.all.named(this.pages.heap);
  }

  locate(page: number): VolumeRange[] {
    const ranges: VolumeRange[] = [];
    const endBytes = (page + 1) * this.pageBytes;
    for (let fromBytes = page * this.pageBytes; fromBytes < endBytes; ) {
      const range = this.rangeBetween(fromBytes, endBytes);
      if (!range) return [];
      ranges.push(range);
      fromBytes += range.lengthBytes;
    }
    return ranges;
  }

  extents(): PageExtent[] {
    return [...this.parts]
      .flatMap(([stored, pageExtents]) => pageExtents.extents(stored.volumeId, fileOf(stored)))
      .sort((a, b) => a.volumeId - b.volumeId || a.offsetBytes - b.offsetBytes);
  }

  private rangeBetween(fromBytes: number, endBytes: number): VolumeRange | undefined {
    for (const [stored, pageExtents] of this.parts) {
      const range = pageExtents.rangeFrom(fromBytes);
      if (!range) continue;
      const { volumeId } = stored;
      const { offsetBytes } = range;
      const lengthBytes = Math.min(range.lengthBytes, endBytes - fromBytes);
      const holds = (at: number): boolean => this.all.holds(stored, at);
      if (holds(offsetBytes) && holds(offsetBytes + lengthBytes - 1)) return { volumeId, offsetBytes, lengthBytes };
    }
    return undefined;
  }
}

/** The spaces that one source's hints make up. */
export class PageSpaces {
  /** Undefined for a source that does not say how old its hints are: they are taken to be true at all times. */
  confirmedMs: number | undefined;
  private readonly byName = new Map<string, Space>();

  /** `maps` is by volume id. */
  constructor(private readonly maps: readonly (OverlapMap<StoredHint> | undefined)[]) {}

  named(name: string): PageSpace | undefined {
    return this.byName.get(name);
  }

  list(): PageSpace[] {
    return [...this.byName.values()];
  }

  at(volumeId: number, offsetBytes: number): PagePosition | undefined {
    return positionIn(this.maps[volumeId]?.find(offsetBytes), offsetBytes);
  }

  allAt(volumeId: number, offsetBytes: number): PagePosition[] {
    const latest = this.at(volumeId, offsetBytes);
    if (!latest) return [];
    return [latest, ...this.sharers(volumeId, offsetBytes).flatMap((stored) => positionIn(stored, offsetBytes) ?? [])];
  }

  /** The earlier hints that share a byte with the latest one. */
  sharers(volumeId: number, offsetBytes: number): readonly StoredHint[] {
    const covered = this.maps[volumeId]?.coveredAt(offsetBytes) ?? [];
    return covered.length === 0 ? covered : covered.filter((stored) => this.holds(stored, offsetBytes));
  }

  /**
   * Whether a byte of a hint's ranges is still that hint's. If a later hint has the same page there, one file is a clone
   * of the other. If not, the filesystem has given the block to another file.
   */
  holds(stored: StoredHint, offsetBytes: number): boolean {
    const latest = this.maps[stored.volumeId]?.find(offsetBytes);
    if (latest === stored) return true;
    const spaceOffsetBytes = spaceOffsetIn(latest, offsetBytes);
    const isSamePage = spaceOffsetBytes >= 0 && spaceOffsetBytes === spaceOffsetIn(stored, offsetBytes);
    return isSamePage && latest?.space !== stored.space;
  }

  confirm(atMs: number): void {
    this.confirmedMs = Math.max(atMs, this.confirmedMs ?? atMs);
  }

  add(stored: StoredHint): void {
    const { pageExtents, description } = stored;
    const { pages } = description;
    if (!pages || !pageExtents) return;
    const space = this.byName.get(pages.space) ?? new Space(this, stored, pages);
    this.byName.set(pages.space, space);
    space.latest = stored;
    space.pages = pages;
    space.parts.set(stored, pageExtents);
    space.sizeBytes += pageExtents.sizeBytes;
    space.version++;
    stored.space = space;
  }

  remove(stored: StoredHint): void {
    const space = stored.description.pages && this.byName.get(stored.description.pages.space);
    if (!space?.parts.delete(stored)) return;
    space.sizeBytes -= stored.pageExtents?.sizeBytes ?? 0;
    space.version++;
    const [remaining] = space.parts.keys();
    if (!remaining) this.byName.delete(space.pages.space);
    else if (space.latest === stored) space.latest = remaining;
  }
}
