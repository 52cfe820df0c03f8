import { existsSync } from 'node:fs';
import { open, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { z } from 'zod';
import { Mutex } from '../async/mutex.js';
import { UserError } from '../errors.js';
import { MIB } from '../units.js';
import { readTextFile } from './text-file.js';

const LARGEST_FILE_BYTES = 32 * MIB;

function parsed(text: string): { version?: unknown } | null {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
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

/** A small, versioned JSON file in `state_dir`, whose loss costs no data. */
export class StateFile<Content extends object> {
  private readonly writing = new Mutex();

  /** `redo` says how to get the content back: "pin again". */
  constructor(
    private readonly path: string,
    private readonly format: { readonly version: number; readonly schema: z.ZodType<Content>; readonly redo: string },
  ) {}

  read(): Content | undefined {
    const { path } = this;
    const { version, schema, redo } = this.format;
    if (!existsSync(path)) return undefined;
    const stored = parsed(readTextFile(path, LARGEST_FILE_BYTES));
    if (typeof stored?.version === 'number' && stored.version > version) {
      throw new UserError(`${path} was written by a newer Thermocline.`, `Upgrade, or delete the file and ${redo}.`);
    }
    const content = stored?.version === version ? schema.safeParse(stored).data : undefined;
    if (content) return content;
    throw new UserError(`${path} is damaged.`, `Delete the file and ${redo}. It holds none of the database's data.`);
  }

  /** A crash leaves the old content or the new. */
  write(content: Content): Promise<void> {
    const { path } = this;
    const text = `${JSON.stringify({ version: this.format.version, ...content }, undefined, 2)}\n`;
    return this.writing.run(async () => {
      await sync(`${path}.new`, 'w', text);
      await rename(`${path}.new`, path);
      await sync(dirname(path), 'r');
    });
  }
}
