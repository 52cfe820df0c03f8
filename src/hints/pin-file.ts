import { existsSync } from 'node:fs';
import { open, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../base/errors.js';
import { readTextFile } from '../base/text-file.js';
import { MIB } from '../base/units.js';

const FILE_NAME = 'pins.json';
const VERSION = 1;
const LARGEST_FILE_BYTES = 8 * MIB;

const stored = z.object({ version: z.literal(VERSION), tables: z.array(z.string()) });

function parsed(text: string): { version?: unknown } | null {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

export function readPins(stateDir: string): string[] {
  const path = join(stateDir, FILE_NAME);
  if (!existsSync(path)) return [];
  const content = parsed(readTextFile(path, LARGEST_FILE_BYTES));
  if (typeof content?.version === 'number' && content.version > VERSION) {
    throw new UserError(`${path} was written by a newer Thermocline.`, 'Upgrade, or delete the file and pin again.');
  }
  const pins = stored.safeParse(content).data;
  if (!pins) throw new UserError(`${path} is damaged.`, 'Delete the file and pin again. It holds only table names.');
  return pins.tables;
}

async function sync(path: string, flags: string, content?: string): Promise<void> {
  const file = await open(path, flags, 0o600);
  try {
    if (content !== undefined) await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** A crash leaves the old list or the new one. */
export async function writePins(stateDir: string, tables: readonly string[]): Promise<void> {
  const path = join(stateDir, FILE_NAME);
  await sync(`${path}.new`, 'w', `${JSON.stringify({ version: VERSION, tables }, undefined, 2)}\n`);
  await rename(`${path}.new`, path);
  await sync(stateDir, 'r');
}
