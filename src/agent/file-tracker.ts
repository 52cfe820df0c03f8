import { type BigIntStats, statSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { UserError } from '../base/errors.js';
import { qualifiedName } from '../hints/names.js';
import { hintsOfFile } from './file-hints.js';
import { extentsOf, type FileExtents } from './files.js';
import { type Layout, type Role, unlessGone } from './layout.js';
import type { Locator, Place } from './locate.js';
import type { Publisher } from './publisher.js';

/** A file that grew this recently is likely to grow again. */
const LIVELY_MS = 10_000;
/** Blocks can move with no change of size, as when a file is truncated and refilled, or defragmented. */
const REMAP_WRITTEN_MS = 10_000;
const REMAP_ANY_MS = 600_000;

interface TrackedFile extends FileExtents {
  readonly shape: string;
  readonly changedNs: bigint;
  readonly sizeBytes: number;
  readonly place: Place;
  readonly mappedMs: number;
  readonly reshapedMs: number;
  role?: Role;
}

function shapeOf({ dev, ino, birthtimeNs, size, blocks }: BigIntStats): string {
  return [dev, ino, birthtimeNs, size, blocks].join();
}

function isCurrent(file: TrackedFile, stats: BigIntStats, place: Place): boolean {
  const ageMs = performance.now() - file.mappedMs;
  return (
    file.settled &&
    file.shape === shapeOf(stats) &&
    isDeepStrictEqual(file.place, place) &&
    ageMs < (file.changedNs === stats.ctimeNs ? REMAP_ANY_MS : REMAP_WRITTEN_MS)
  );
}

function withPrefix(prefix: string, role: Role): Role {
  const prefixed = (name: string | undefined): string | undefined => name && `${prefix}.${name}`;
  return {
    ...role,
    object: `${prefix}.${role.object}`,
    table: prefixed(role.table),
    partition_of: prefixed(role.partition_of),
    except: role.except && { ...role.except, role: withPrefix(prefix, role.except.role) },
  };
}

/** The extents of a server's files, mapped again only when they may have moved. */
export class FileTracker {
  private readonly files = new Map<string, TrackedFile>();

  /** `serverName` goes before every object's name. */
  constructor(
    private readonly publisher: Publisher,
    private readonly serverName: string | undefined,
  ) {}

  /** The files that have data on a volume. */
  paths(): string[] {
    return [...this.files.keys()];
  }

  livelyPaths(): string[] {
    const sinceMs = performance.now() - LIVELY_MS;
    return this.paths().filter((path) => {
      const file = this.files.get(path);
      return file && (!file.settled || file.reshapedMs > sinceMs);
    });
  }

  /** Maps a file if need be, or forgets it if it is gone or empty. Returns why it is on no volume, if it is not. */
  look(path: string, locator: Locator): UserError | undefined {
    const stats = unlessGone(() => statSync(path, { bigint: true }));
    if (!stats?.isFile() || stats.size === 0n) return void this.forget(path);
    const place = locator.placeOf(stats.dev, path);
    if (place instanceof UserError) {
      this.forget(path);
      return place;
    }
    const known = this.files.get(path);
    if (known && isCurrent(known, stats, place)) return undefined;
    const extents = extentsOf(path);
    if (!extents) return void this.forget(path);
    const shape = shapeOf(stats);
    const mappedMs = performance.now();
    const firstReshapedMs = mappedMs - (Date.now() - Number(stats.ctimeMs));
    const reshapedMs = known ? (known.shape === shape ? known.reshapedMs : mappedMs) : firstReshapedMs;
    const sizeBytes = Number(stats.size);
    this.files.set(path, { ...extents, shape, changedNs: stats.ctimeNs, sizeBytes, place, mappedMs, reshapedMs });
    return undefined;
  }

  /** Hands the publisher the hints of a file whose extents or role have changed. */
  describe(path: string, layout: Layout): void {
    const file = this.files.get(path);
    if (!file) return;
    const role = layout.roleOf(path, file.sizeBytes);
    if (isDeepStrictEqual(role, file.role)) return;
    file.role = role;
    const named = this.serverName === undefined ? role : withPrefix(qualifiedName(this.serverName), role);
    this.publisher.set(path, hintsOfFile(path, file.extents, file.place, named));
  }

  forget(path: string): void {
    if (this.files.delete(path)) this.publisher.set(path, []);
  }
}
