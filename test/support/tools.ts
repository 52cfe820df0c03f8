import { accessSync, constants, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { native } from '../../src/base/system/native.js';

const POSTGRES_ROOT = '/usr/lib/postgresql';
const postgresFolders = existsSync(POSTGRES_ROOT)
  ? readdirSync(POSTGRES_ROOT).map((version) => join(POSTGRES_ROOT, version, 'bin'))
  : [];
const folders = [...postgresFolders, ...(process.env.PATH ?? '').split(':'), '/usr/sbin', '/sbin'];

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export function findTool(name) {
  return folders.map((folder) => join(folder, name)).find(isExecutable);
}

function isMet(need) {
  if (need === 'addon') return native !== undefined;
  if (need === 'root') return process.getuid?.() === 0;
  return need.startsWith('/') ? existsSync(need) : findTool(need) !== undefined;
}

/** Skips the test, saying why, unless every need (a command, a path, 'root' or 'addon') is met. Under CI it fails instead. */
export function needs(context, ...requirements) {
  const missing = requirements.filter((need) => !isMet(need));
  if (missing.length === 0) return;
  const reason = `needs ${missing.join(', ')}`;
  if (process.env.CI) throw new Error(reason);
  context.skip(reason);
}

/** A folder that is removed when the current test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'thermocline-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
