import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, statSync, write } from 'node:fs';
import { type FileHandle, open, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, IoError, messageOf } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { syncPath } from './database.js';

/** The byte at a sequence lies at that sequence modulo this size. */
export const COPY_BYTES = MIB;
const BOOT_ID_PATH = '/proc/sys/kernel/random/boot_id';

export function copyPath(mappingPath: string): string {
  return `${mappingPath}-recent`;
}

/**
 * Changes whenever unsynced writes beside the mapping may have been lost: with a reboot, a move or copy of the folder,
 * or another attachment of its disk.
 */
export function pageCacheIdOf(mappingPath: string): string {
  const { dev, ino } = statSync(mappingPath, { bigint: true });
  const device = `/sys/dev/block/${(dev >> 8n) & 0xfffn}:${(dev & 0xffn) | ((dev >> 12n) & 0xfff00n)}`;
  const attachment = [`${device}/diskseq`, `${device}/../diskseq`].find(existsSync);
  const bootId = existsSync(BOOT_ID_PATH) ? readFileSync(BOOT_ID_PATH, 'utf8') : randomUUID();
  return [bootId.trim(), dev, ino, attachment ? readFileSync(attachment, 'utf8').trim() : ''].join(' ');
}

function failure(path: string, error: unknown): IoError {
  const isFull = ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '');
  return new IoError(isFull ? 'ENOSPC' : 'EIO', `the mapping ${path}: ${messageOf(error)}`);
}

/**
 * The unsynced copy of the journal's newest frames. It keeps acknowledged writes through a kill without touching the
 * SSD, names the writes that die with an SSD, and mends the ring. Other threads write it, since even a write to the
 * page cache waits for a filesystem that is frozen or whose disk hangs.
 */
export class CopyFile {
  private constructor(
    private readonly path: string,
    private readonly file: FileHandle,
  ) {}

  /** Rejects if the file is missing, is cut short or has lost writes. */
  static async read(path: string): Promise<Uint8Array> {
    const file = await open(path, 'r');
    try {
      // This reports a write-back that failed with nobody to hear of it.
      await file.datasync();
      const bytes = await file.readFile();
      if (bytes.length !== COPY_BYTES) throw new IoError('EIO', `${path} has ${bytes.length} bytes`);
      return bytes;
    } finally {
      await file.close();
    }
  }

  static async open(path: string): Promise<CopyFile> {
    try {
      if (!existsSync(path) || (await stat(path)).size !== COPY_BYTES) {
        // Written out, so that an append never needs room on the disk.
        await writeFile(path, new Uint8Array(COPY_BYTES), { mode: 0o600, flush: true });
        syncPath(dirname(path));
      }
      return new CopyFile(path, await open(path, 'r+'));
    } catch (error) {
      throw failure(path, error);
    }
  }

  write(offsetBytes: number, bytes: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      write(this.file.fd, bytes, 0, bytes.length, offsetBytes, (error, writtenBytes) => {
        if (!error && writtenBytes === bytes.length) resolve();
        else reject(failure(this.path, error ?? new IoError('ENOSPC', 'the disk is full')));
      });
    });
  }

  close(): Promise<void> {
    return this.file.close();
  }
}
