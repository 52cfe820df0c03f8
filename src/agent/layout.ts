import { type Dirent, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../base/errors.js';
import type { RangeHint } from '../hints/protocol.js';
import type { Kind } from '../policies/hint.js';

/** What a file, or a part of one, holds. */
export interface FileRole extends Pick<RangeHint, 'table' | 'partition_of' | 'priority' | 'write_type' | 'pages'> {
  readonly object: string;
  readonly kind: Kind;
  /** Where the file begins in `pages.space`, if it is not the first. */
  readonly spaceOffsetBytes?: number;
  /** A run of the file's bytes that holds something else. */
  readonly except?: { readonly startBytes: number; readonly endBytes: number; readonly role: FileRole };
}

export interface FileVersion {
  /** Differs once another file has taken the name. */
  readonly identity: string;
  readonly changedNs: bigint;
  readonly sizeBytes: number;
}

/** How one kind of server lays out its files. */
export interface Layout {
  readonly server: string;
  /** The files that are not temporary. */
  listFiles(): string[];
  /** Files that come and go within seconds. They are looked for more often. */
  listTemporaryFiles(): string[];
  /** Asks the server for what these files' roles need, if it is time to. A server that is down is no error. */
  refreshMetadata(paths: readonly string[]): Promise<void>;
  roleOf(path: string, file: FileVersion): FileRole;
  /** Has the next `roleOf` read the file's header again. */
  expireHeader?(path: string): void;
}

export const TEMPORARY: FileRole = { object: 'temporary', kind: 'temporary' };

/** Written so that a crash can be recovered from, and not read otherwise. */
export function recoveryRole(kind: Kind): FileRole {
  return { object: kind, kind, write_type: 'recoverability' };
}

/** A running server deletes files at any moment, so one that has vanished gives undefined. */
export function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ESRCH', 'ELOOP'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

function entriesOf(folder: string): Dirent[] {
  return unlessGone(() => readdirSync(folder, { withFileTypes: true })) ?? [];
}

/** The folders, and links that may be folders, in a folder. */
export function foldersIn(folder: string, pattern: RegExp): string[] {
  return entriesOf(folder)
    .filter((entry) => !entry.isFile() && pattern.test(entry.name))
    .map(({ name }) => join(folder, name));
}

/** Files and links in a folder, and in `depth` levels below it. */
export function filesIn(folder: string, depth = 0): string[] {
  return entriesOf(folder).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (!entry.isDirectory()) return path;
    return depth > 0 ? filesIn(path, depth - 1) : [];
  });
}
