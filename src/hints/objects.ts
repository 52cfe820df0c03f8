import type { RequestEvent } from '../cache/volume/request.js';
import type { PageSpace } from '../pages/page-map.js';
import { type Hint, KINDS, type Kind } from '../policies/hint.js';
import type { PageExtents } from './page-extents.js';
import type { Usage } from './protocol.js';
import type { Description } from './rules.js';

/** Hints past this many names keep their kind and priority, and are counted by kind alone. */
const MOST_OBJECTS = 65_535;
/** An object outlives its last hint by this long, so that a rewrite or the agent's restart keeps its counts. */
const RETENTION_MS = 60_000;

/** A hint as the table holds it. */
export interface StoredHint {
  readonly description: Description;
  readonly volumeId: number;
  /** Start, end, start, end… in bytes. */
  readonly bounds: readonly number[];
  readonly sizeBytes: number;
  /** Both are there if the hint says which pages it holds. */
  readonly pageExtents?: PageExtents;
  space?: PageSpace;
  hint: Hint;
  /** The names by which a pin reaches it. */
  names: readonly string[];
}

/** A table, an index or a group of files. */
export interface HintedObject {
  readonly id: number;
  readonly name: string;
  kind: Kind;
  readonly usage: Usage;
  readonly storedHints: Set<StoredHint>;
  sizeBytes: number;
}

function noUsage(): Usage {
  return { read_hits: 0, read_misses: 0, read_bytes: 0, writes: 0, written_bytes: 0, hdd_seconds: 0 };
}

function count(usage: Usage, event: RequestEvent): void {
  usage.hdd_seconds += event.volumeMs / 1000;
  if (event.operation === 'write') {
    usage.writes++;
    usage.written_bytes += event.lengthBytes;
    return;
  }
  if (event.tier === 'volume') usage.read_misses++;
  else usage.read_hits++;
  usage.read_bytes += event.lengthBytes;
}

export function requestsOf(usage: Usage): number {
  return usage.read_hits + usage.read_misses + usage.writes;
}

/** Gives objects their ids, and counts requests by object and by kind. */
export class ObjectRegistry {
  readonly kinds = Object.fromEntries(KINDS.map((kind) => [kind, noUsage()])) as Record<Kind, Usage>;
  private readonly byId = new Map<number, HintedObject>();
  private readonly byName = new Map<string, HintedObject>();
  /** Oldest first. */
  private readonly emptySinceMs = new Map<HintedObject, number>();
  private lastId = 0;

  get(objectId: number): HintedObject | undefined {
    return this.byId.get(objectId);
  }

  /** The objects that have at least one hint. */
  list(): HintedObject[] {
    return [...this.byId.values()].filter(({ storedHints }) => storedHints.size > 0);
  }

  /** For `engine.onRequest`. */
  readonly record = (event: RequestEvent): void => {
    if (event.failed || (event.operation !== 'read' && event.operation !== 'write')) return;
    count(this.kinds[event.hint.kind], event);
    const object = this.byId.get(event.hint.objectId);
    if (object) count(object.usage, event);
  };

  /** Returns the object's id, or 0 if there is no room for another. */
  addHint(name: string, kind: Kind, stored: StoredHint): number {
    const object = this.byName.get(name) ?? this.create(name, kind);
    if (!object) return 0;
    object.kind = kind;
    object.storedHints.add(stored);
    object.sizeBytes += stored.sizeBytes;
    this.emptySinceMs.delete(object);
    return object.id;
  }

  removeHint(stored: StoredHint, nowMs: number): void {
    const object = this.byId.get(stored.hint.objectId);
    if (!object?.storedHints.delete(stored)) return;
    object.sizeBytes -= stored.sizeBytes;
    if (object.storedHints.size === 0) this.emptySinceMs.set(object, nowMs);
  }

  forgetEmpty(nowMs: number): void {
    for (const [object, sinceMs] of this.emptySinceMs) {
      if (nowMs - sinceMs < RETENTION_MS) return;
      this.forget(object);
    }
  }

  private forget(object: HintedObject): void {
    this.emptySinceMs.delete(object);
    this.byId.delete(object.id);
    this.byName.delete(object.name);
  }

  private create(name: string, kind: Kind): HintedObject | undefined {
    if (this.byId.size === MOST_OBJECTS) {
      const [oldestEmpty] = this.emptySinceMs.keys();
      if (!oldestEmpty) return undefined;
      this.forget(oldestEmpty);
    }
    // Ids are given out in rotation, so that what a policy learned about a dropped table is not soon applied to another.
    do this.lastId = (this.lastId % MOST_OBJECTS) + 1;
    while (this.byId.has(this.lastId));
    const object: HintedObject = {
      id: this.lastId,
      name,
      kind,
      usage: noUsage(),
      storedHints: new Set(),
      sizeBytes: 0,
    };
    this.byId.set(object.id, object);
    this.byName.set(name, object);
    return object;
  }
}
