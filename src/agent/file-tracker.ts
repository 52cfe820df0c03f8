import { type BigIntStats, statSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { UserError } from '../base/errors.js';
import { qualifiedName } from '../hints/names.js';
import { UNDER_FSCRYPT } from '../pages/checksums/verdict.js';
import { hintsOfFile, type MappedFile } from './file-hints.js';
import { extentsOf, type FileExtents } from './files.js';
import { type FileRole, type FileVersion, type Layout, unlessGone } from './layout.js';
import type { HintPublisher } from './publisher.js';
import type { VolumeLocation, VolumeLocator } from './volume-locator.js';

/** A file that grew this recently is likely to grow again. */
const GROWING_MS = 10_000;
/** Blocks can move with no change of size, as when a file is truncated and refilled, or defragmented. */
const REMAP_WRITTEN_MS = 10_000;
const REMAP_ANY_MS = 600_000;

interface TrackedFile extends FileExtents, FileVersion, MappedFile {
  readonly allocation: string;
  readonly mappedMs: number;
  /** How long the extents are trusted if the file is not written. */
  readonly validForMs: number;
  /** When they were last known to be right. */
  confirmedMs: number;
  readonly resizedMs: number;
  role?: FileRole;
}

function identityOf({ dev, ino, birthtimeNs }: BigIntStats): string {
  return [dev, ino, birthtimeNs].join();
}

function allocationOf(stats: BigIntStats): string {
  return [identityOf(stats), stats.size, stats.blocks].join();
}

function statOf(path: string): BigIntStats | undefined {
  return unlessGone(() => statSync(path, { bigint: true }));
}

function isCurrent(file: TrackedFile, stats: BigIntStats, location: VolumeLocation): boolean {
  const ageMs = performance.now() - file.mappedMs;
  return (
    file.isAllocated &&
    file.allocation === allocationOf(stats) &&
    isDeepStrictEqual(file.location, location) &&
    ageMs < (file.changedNs === stats.ctimeNs ? file.validForMs : REMAP_WRITTEN_MS)
  );
}

function withPrefix(prefix: string, role: FileRole): FileRole {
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
  private readonly pathsByIdentity = new Map<string, string>();

  /** `serverName` goes before every object's name. */
  constructor(
    private readonly publisher: HintPublisher,
    private readonly serverName: string | undefined,
  ) {}

  /** The files that have data on a volume. */
  paths(): string[] {
    return [...this.files.keys()];
  }

  fileAt(path: string): MappedFile | undefined {
    return this.files.get(path);
  }

  growingPaths(): string[] {
    const sinceMs = performance.now() - GROWING_MS;
    return this.paths().filter((path) => {
      const file = this.files.get(path);
      return file && (!file.isAllocated || file.resizedMs > sinceMs);
    });
  }

  /** How long ago every file of pages was known to lie where its hints say. */
  ageMs(): number {
    const nowMs = performance.now();
    let oldestMs = nowMs;
    for (const file of this.files.values()) if (file.role?.pages) oldestMs = Math.min(oldestMs, file.confirmedMs);
    return nowMs - oldestMs;
  }

  /** Maps a file if need be, or forgets it if it is gone or empty. Returns why it is on no volume, if it is not. */
  update(path: string, locator: VolumeLocator, isForced = false): UserError | undefined {
    const nowMs = performance.now();
    const stats = statOf(path);
    if (!stats?.isFile() || stats.size === 0n || this.isAlias(path, stats)) return void this.forget(path);
    const location = locator.locationOf(stats.dev, path);
    if (location instanceof UserError) {
      this.forget(path);
      return location;
    }
    const known = this.files.get(path);
    if (known && !isForced && isCurrent(known, stats, location)) {
      if (known.changedNs === stats.ctimeNs) known.confirmedMs = nowMs;
      return undefined;
    }
    const extents = extentsOf(path);
    if (!extents) return void this.forget(path);
    const [identity, allocation] = [identityOf(stats), allocationOf(stats)];
    const quietMs = Date.now() - Number(stats.ctimeMs);
    this.release(path);
    this.pathsByIdentity.set(identity, path);
    this.files.set(path, {
      ...extents,
      identity,
      allocation,
      location,
      changedNs: stats.ctimeNs,
      sizeBytes: Number(stats.size),
      mappedMs: nowMs,
      confirmedMs: nowMs,
      validForMs: extents.mayChangeLate ? Math.min(REMAP_ANY_MS, Math.abs(quietMs)) : REMAP_ANY_MS,
      resizedMs: known ? (known.allocation === allocation ? known.resizedMs : nowMs) : nowMs - quietMs,
    });
    return undefined;
  }

  /** Hands the publisher the hints of a file whose extents or role have changed. */
  describe(path: string, layout: Layout): void {
    const file = this.files.get(path);
    if (!file) return;
    const { identity, changedNs, sizeBytes } = file;
    const plain = layout.roleOf(path, { identity, changedNs, sizeBytes });
    const role =
      plain.pages && file.isUnderFscrypt ? { ...plain, pages: { ...plain.pages, unreadable: UNDER_FSCRYPT } } : plain;
    if (isDeepStrictEqual(role, file.role)) return;
    file.role = role;
    const named = this.serverName === undefined ? role : withPrefix(qualifiedName(this.serverName), role);
    this.publisher.set(path, hintsOfFile(path, file, named));
  }

  forget(path: string): void {
    this.release(path);
    if (this.files.delete(path)) this.publisher.set(path, []);
  }

  private release(path: string): void {
    const identity = this.files.get(path)?.identity;
    if (identity && this.pathsByIdentity.get(identity) === path) this.pathsByIdentity.delete(identity);
  }

  /** Through links, a file may be listed under several names. It keeps the one that it was first seen by. */
  private isAlias(path: string, stats: BigIntStats): boolean {
    const first = this.pathsByIdentity.get(identityOf(stats));
    const firstStats = first === undefined || first === path ? undefined : statOf(first);
    return firstStats !== undefined && identityOf(firstStats) === identityOf(stats);
  }
}
