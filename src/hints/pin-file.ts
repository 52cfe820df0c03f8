import { join } from 'node:path';
import { z } from 'zod';
import { StateFile } from '../base/files/state-file.js';

const FORMAT = { version: 1, schema: z.object({ tables: z.array(z.string()) }), redo: 'pin again' };

export function readPins(stateDir: string): string[] {
  return new StateFile(join(stateDir, 'pins.json'), FORMAT).read()?.tables ?? [];
}

export function writePins(stateDir: string, tables: readonly string[]): Promise<void> {
  return new StateFile(join(stateDir, 'pins.json'), FORMAT).write({ tables: [...tables] });
}
