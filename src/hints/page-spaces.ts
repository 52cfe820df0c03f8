import type { PageExtent, PagePosition, PageSpace, VolumeRange } from '../pages/page-map.js';
import type { StoredHint } from './objects.js';
import type { PageExtents } from './page-extents.js';
import type { HintPages } from './protocol.js';

function fileOf({ description }: StoredHint): string {
  return description.path ?? description.pages?.space ?? '';
}

/** Which of a source's hints has a byte now: a later one may have taken it from an earlier. */
type OwnerLookup = (volumeId: number, offsetBytes: number) => StoredHint | undefined;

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
      const owns = (offset: number): boolean => this.all.ownerAt(volumeId, offset) === stored;
      if (owns(offsetBytes) && owns(offsetBytes + lengthBytes - 1)) return { volumeId, offsetBytes, lengthBytes };
    }
    return undefined;
  }
}

/** The spaces that one source's hints make up. */
export class PageSpaces {
  /** Undefined for a source that does not say how old its hints are: they are taken to be true at all times. */
  confirmedMs: number | undefined;
  private readonly byName = new Map<string, Space>();

  constructor(readonly ownerAt: OwnerLookup) {}

  named(name: string): PageSpace | undefined {
    return this.byName.get(name);
  }

  list(): PageSpace[] {
    return [...this.byName.values()];
  }

  at(volumeId: number, offsetBytes: number): PagePosition | undefined {
    const stored = this.ownerAt(volumeId, offsetBytes);
    const spaceOffsetBytes = stored?.pageExtents?.spaceOffsetOf(offsetBytes) ?? -1;
    if (!stored?.space || spaceOffsetBytes < 0) return undefined;
    const { space } = stored;
    const page = Math.floor(spaceOffsetBytes / space.pageBytes);
    return { space, file: fileOf(stored), page, offsetInPageBytes: spaceOffsetBytes - page * space.pageBytes };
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
