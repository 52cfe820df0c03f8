import type { Stats } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { codeOf } from '../../base/errors.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { blockAttribute } from '../../devices/local/sysfs.js';

/** Linux's flag for a descriptor that only names a file. Closing it leaves SQLite's locks on that file in place. */
const O_PATH = 0o10000000;

/** A file that was 'moved' has another name now, and nothing has taken its place. */
export type FileFault = 'deleted' | 'replaced' | 'moved' | 'cut short' | 'overwritten';

/** Undefined if there is nothing at the path. */
export function statIfPresent(path: string): Promise<Stats | undefined> {
  return stat(path).catch((error) => {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  });
}

function sizeOf(stats: Stats): number {
  if (!stats.isBlockDevice()) return stats.size;
  return (blockAttribute(BigInt(stats.rdev), 'size') ?? Number.NaN) * SECTOR_BYTES;
}

/** Notices when a file that the daemon holds open is no longer the one that the next start would find. */
export class WatchedFile {
  /** When it was last written to, as of the last check. */
  modifiedMs: number;
  private largestBytes: number;
  private wasCutShort = false;

  private constructor(
    readonly path: string,
    private readonly handle: FileHandle,
    stats: Stats,
    private readonly shrinksToBytes: number,
  ) {
    this.largestBytes = sizeOf(stats);
    this.modifiedMs = stats.mtimeMs;
  }

  /**
   * The file may lose what lies beyond `shrinksToBytes`. By default that is its present size, since the daemon uses no
   * more of a disk than it found when it opened it.
   */
  static async open(path: string, shrinksToBytes?: number): Promise<WatchedFile> {
    const handle = await open(path, O_PATH);
    const stats = await handle.stat();
    return new WatchedFile(path, handle, stats, shrinksToBytes ?? sizeOf(stats));
  }

  /** A path by which another process can still copy the file while this one runs. */
  get heldPath(): string {
    return `/proc/${process.pid}/fd/${this.handle.fd}`;
  }

  async check(): Promise<FileFault | undefined> {
    const held = await this.handle.stat();
    const isShort = sizeOf(held) < Math.min(this.largestBytes, this.shrinksToBytes);
    // A block device's names come and go with udev, and it has its data again when it has its size again.
    if (held.isBlockDevice()) return isShort ? 'cut short' : undefined;
    this.modifiedMs = held.mtimeMs;
    this.largestBytes = Math.max(this.largestBytes, held.size);
    // A later write makes the file long again, with a hole where its data was.
    this.wasCutShort ||= isShort;
    if (this.wasCutShort) return 'cut short';
    const named = await statIfPresent(this.path);
    if (named) return named.dev === held.dev && named.ino === held.ino ? undefined : 'replaced';
    return (await this.handle.stat()).nlink === 0 ? 'deleted' : 'moved';
  }

  close(): Promise<void> {
    return this.handle.close();
  }
}
