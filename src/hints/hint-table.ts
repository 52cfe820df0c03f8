import { randomUUID } from 'node:crypto';
import type { Clock } from '../base/async/clock.js';
import { UserError } from '../base/errors.js';
import type { SharedPageMap } from '../pages/page-map.js';
import { type HintLookup, NO_HINT, PINNED } from '../policies/hint.js';
import { ObjectRegistry, type StoredHint } from './objects.js';
import { OverlapMap } from './overlap-map.js';
import { PageExtents } from './page-extents.js';
import { PageSpaces } from './page-spaces.js';
import { priorityCode } from './priorities.js';
import { AGENT_SOURCE_PREFIX, type HintReceipt, type HintUpdate, type RangeHint } from './protocol.js';
import { compileRules, namesOf, type RuleSettings } from './rules.js';
import { SlicedQueue, type Steps } from './time-slices.js';

export const DEFAULT_MAX_EXTENTS = 2_000_000;
/** A hint's names take about as much memory as this many of its extents, and count as such toward the bound. */
const EXTENTS_PER_HINT = 10;
/** A look-up may try every source in turn. */
const MOST_SOURCES = 16;

export interface HintSettings extends RuleSettings {
  readonly maxExtents: number;
}

export interface HintVolume {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
}

interface Source {
  readonly name: string;
  readonly epoch: string;
  readonly storedHints: Map<string, StoredHint>;
  /** By hint id, for those that expire. */
  readonly expiriesMs: Map<string, number>;
  /** By volume id. */
  readonly maps: (OverlapMap<StoredHint> | undefined)[];
  readonly spaces: PageSpaces;
  leaseEndsMs: number;
}

function isPinned({ hint }: StoredHint): boolean {
  return hint.priority === PINNED;
}

function byPrecedence(a: Source, b: Source): number {
  const rank = ({ name }: Source): number => Number(name.startsWith(AGENT_SOURCE_PREFIX));
  return rank(a) - rank(b) || (a.name < b.name ? -1 : 1);
}

/**
 * What each byte range holds. Every source has its own map, so when its hint expires the next source's applies.
 * Rules and pins are applied as hints arrive, which leaves a look-up nothing to do but search.
 */
export class HintTable {
  readonly objects = new ObjectRegistry();
  /** Set when a range gains or loses its pin. Whoever tells the engine resets it. */
  pinsChanged = false;
  maxExtents: number;
  private volumes: HintVolume[] = [];
  private sources: Source[] = [];
  /** By volume id: what the rules say of the ranges that no hint covers. */
  private readonly volumeDefaults: (StoredHint | undefined)[] = [];
  private readonly queue: SlicedQueue;
  private applyRules: ReturnType<typeof compileRules>;
  private pins: ReadonlySet<string> = new Set();
  private extents = 0;
  private hints = 0;

  constructor(
    private readonly clock: Clock,
    settings: HintSettings,
  ) {
    this.queue = new SlicedQueue(clock);
    this.applyRules = compileRules(settings);
    this.maxExtents = settings.maxExtents;
  }

  /** Also for one that it knows, which may have grown. */
  addVolume(volume: HintVolume): void {
    this.forgetVolume(volume.id);
    const whole = { offset_bytes: 0, length_bytes: volume.sizeBytes };
    this.volumes.push(volume);
    const volumeDefault = this.toStoredHint({ id: '', volume: volume.name, ranges: [whole] });
    this.volumeDefaults[volume.id] = volumeDefault;
    this.applyRulesAndPins(volumeDefault);
  }

  /** Forgets the other volumes and their hints, since their ids will be used again. */
  keepVolumes(ids: readonly number[]): Promise<void> {
    for (const { id } of this.volumes) if (!ids.includes(id)) this.forgetVolume(id);
    return this.queue.run(this.dropOutside(ids));
  }

  readonly lookup: HintLookup = (volumeId, offsetBytes) => {
    for (const source of this.sources) {
      const stored = source.maps[volumeId]?.find(offsetBytes);
      if (!stored) continue;
      // A clone of a pinned table must not take the pin from the blocks that they share.
      const pinned = this.pins.size > 0 ? source.spaces.sharers(volumeId, offsetBytes).find(isPinned) : undefined;
      return (pinned ?? stored).hint;
    }
    return this.volumeDefaults[volumeId]?.hint ?? NO_HINT;
  };

  /** A hint without pages does not hide those of a source beneath it. */
  readonly pages: SharedPageMap = {
    at: (volumeId, offsetBytes) => {
      for (const { spaces } of this.sources) {
        const position = spaces.at(volumeId, offsetBytes);
        if (position) return position;
      }
      return undefined;
    },
    allAt: (volumeId, offsetBytes) => {
      for (const { spaces } of this.sources) {
        const positions = spaces.allAt(volumeId, offsetBytes);
        if (positions.length > 0) return positions;
      }
      return [];
    },
    spaces: () => this.sources.flatMap(({ spaces }) => spaces.list()),
  };

  get pinnedNames(): ReadonlySet<string> {
    return this.pins;
  }

  /** What counts toward `maxExtents`. */
  get load(): number {
    return this.extents + this.hints * EXTENTS_PER_HINT;
  }

  /** An update with a bad hint in it changes nothing. */
  update(update: HintUpdate): Promise<HintReceipt> {
    return this.queue.run(this.apply(update, this.clock.nowMs()));
  }

  configure(settings: HintSettings): Promise<void> {
    this.applyRules = compileRules(settings);
    this.maxExtents = settings.maxExtents;
    return this.queue.run(this.reapplyRulesAndPins());
  }

  /** Takes full names. */
  setPins(names: Iterable<string>): Promise<void> {
    this.pins = new Set(names);
    return this.queue.run(this.reapplyRulesAndPins());
  }

  /** Drops the hints whose time is up. Look-ups never read the clock, so this is called on a timer. */
  expire(): Promise<void> {
    return this.queue.run(this.dropExpired());
  }

  /** Calls back for every hint, in slices. */
  visit(callback: (stored: StoredHint) => void): Promise<void> {
    return this.queue.run(this.each(callback));
  }

  private *apply(update: HintUpdate, arrivedMs: number): Steps<HintReceipt> {
    const { source: name, clear, remove = [], put = [], lease_ms, age_ms } = update;
    const incoming = put.map((hint) => this.toStoredHint(hint));
    const source = this.sources.find((known) => known.name === name) ?? this.addSource(name);
    const nowMs = this.clock.nowMs();
    source.leaseEndsMs = nowMs + (lease_ms ?? Number.POSITIVE_INFINITY);
    if (age_ms !== undefined) source.spaces.confirm(Number.NEGATIVE_INFINITY);
    for (const id of clear ? source.storedHints.keys() : remove) yield* this.remove(source, id);
    const refused: string[] = [];
    for (const [index, { id, ttl_ms }] of put.entries()) {
      if (!(yield* this.replace(source, id, incoming[index]))) refused.push(id);
      else if (ttl_ms !== undefined) source.expiriesMs.set(id, nowMs + ttl_ms);
    }
    if (age_ms !== undefined) source.spaces.confirm(arrivedMs - age_ms);
    return { epoch: source.epoch, refused, takes_pages: true };
  }

  private toStoredHint({ id, ranges, ttl_ms: _, ...description }: RangeHint): StoredHint {
    const volume = this.volumes.find(({ name }) => name === description.volume);
    if (!volume) {
      throw new UserError(
        `Hint "${id}" is for the volume "${description.volume}", which this daemon does not serve.`,
        `The volumes are: ${this.volumes.map(({ name }) => name).join(', ')}.`,
      );
    }
    const bounds: number[] = [];
    let sizeBytes = 0;
    for (const { offset_bytes, length_bytes } of ranges) {
      if (offset_bytes + length_bytes > volume.sizeBytes) {
        throw new UserError(
          `Hint "${id}" reaches past the end of "${volume.name}", which has ${volume.sizeBytes} bytes.`,
          'Give offsets in bytes from the start of the volume.',
        );
      }
      bounds.push(offset_bytes, offset_bytes + length_bytes);
      sizeBytes += length_bytes;
    }
    const pageExtents = description.pages && new PageExtents(ranges);
    return { description, volumeId: volume.id, bounds, sizeBytes, pageExtents, hint: NO_HINT, names: [] };
  }

  private forgetVolume(volumeId: number): void {
    const volumeDefault = this.volumeDefaults[volumeId];
    if (volumeDefault) this.objects.removeHint(volumeDefault, this.clock.nowMs());
    this.volumeDefaults[volumeId] = undefined;
    this.volumes = this.volumes.filter(({ id }) => id !== volumeId);
  }

  private *dropOutside(volumeIds: readonly number[]): Steps {
    for (const source of this.sources) {
      for (const [id, { volumeId }] of source.storedHints)
        if (!volumeIds.includes(volumeId)) yield* this.remove(source, id);
    }
  }

  private addSource(name: string): Source {
    if (this.sources.length === MOST_SOURCES) {
      const idle = this.sources.find(({ storedHints }) => storedHints.size === 0);
      if (!idle) {
        throw new UserError(`Hints come from ${MOST_SOURCES} sources already.`, 'Clear one, or use its name.');
      }
      this.dropSource(idle);
    }
    const maps: Source['maps'] = [];
    const source: Source = {
      name,
      epoch: randomUUID(),
      storedHints: new Map(),
      expiriesMs: new Map(),
      maps,
      spaces: new PageSpaces(maps),
      leaseEndsMs: 0,
    };
    this.sources = [...this.sources, source].sort(byPrecedence);
    return source;
  }

  private dropSource(source: Source): void {
    this.sources = this.sources.filter((other) => other !== source);
  }

  /** The new ranges go in before the old ones go out, so a file that grew is never without its hint. */
  private *replace(source: Source, id: string, stored: StoredHint): Steps<boolean> {
    const { bounds, volumeId } = stored;
    const old = source.storedHints.get(id);
    const added = bounds.length / 2 + (old ? -old.bounds.length / 2 : EXTENTS_PER_HINT);
    const fits = added <= 0 || this.load + added <= this.maxExtents;
    if (fits) {
      this.applyRulesAndPins(stored);
      source.spaces.add(stored);
      source.maps[volumeId] ??= new OverlapMap();
      for (let index = 0; index < bounds.length; index += 2) {
        source.maps[volumeId].add(bounds[index], bounds[index + 1], stored, old);
        yield;
      }
    }
    yield* this.remove(source, id);
    if (!fits) return false;
    source.storedHints.set(id, stored);
    this.extents += bounds.length / 2;
    this.hints++;
    // Whatever is cached in these ranges has only now come under the pin.
    if (isPinned(stored)) this.pinsChanged = true;
    return true;
  }

  private *remove(source: Source, id: string): Steps {
    const stored = source.storedHints.get(id);
    if (!stored) return;
    const { bounds, volumeId } = stored;
    for (let index = 0; index < bounds.length; index += 2) {
      source.maps[volumeId]?.remove(bounds[index], bounds[index + 1], stored);
      yield;
    }
    source.storedHints.delete(id);
    source.spaces.remove(stored);
    source.expiriesMs.delete(id);
    this.extents -= bounds.length / 2;
    this.hints--;
    this.objects.removeHint(stored, this.clock.nowMs());
    if (isPinned(stored)) this.pinsChanged = true;
  }

  private *dropExpired(): Steps {
    const nowMs = this.clock.nowMs();
    for (const source of this.sources) {
      if (source.leaseEndsMs <= nowMs) {
        for (const id of source.storedHints.keys()) yield* this.remove(source, id);
        this.dropSource(source);
      }
      for (const [id, expiryMs] of source.expiriesMs) {
        if (expiryMs <= nowMs) yield* this.remove(source, id);
        else yield;
      }
    }
    this.objects.forgetEmpty(nowMs);
  }

  private *each(callback: (stored: StoredHint) => void): Steps {
    for (const storedHints of [this.volumeDefaults, ...this.sources.map((source) => source.storedHints.values())]) {
      for (const stored of storedHints) {
        if (stored) callback(stored);
        yield;
      }
    }
  }

  private reapplyRulesAndPins(): Steps {
    return this.each((stored) => this.applyRulesAndPins(stored));
  }

  private applyRulesAndPins(stored: StoredHint): void {
    const { object, kind, priority, writeType } = this.applyRules(stored.description);
    stored.names = namesOf({ ...stored.description, object });
    const code = stored.names.some((name) => this.pins.has(name)) ? PINNED : priorityCode(priority);
    if ((code === PINNED) !== isPinned(stored)) this.pinsChanged = true;
    this.objects.removeHint(stored, this.clock.nowMs());
    stored.hint = {
      objectId: object === undefined ? 0 : this.objects.addHint(object, kind, stored),
      kind,
      priority: code,
      writeType,
    };
  }
}
