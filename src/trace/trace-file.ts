import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { codeOf, messageOf, UserError } from '../base/errors.js';

const STANDARD_OUTPUT = '-';

export interface TraceFile {
  write(text: string): Promise<void>;
  close(): Promise<void>;
}

function failure(error: unknown, name: string): UserError {
  if (codeOf(error) === 'EEXIST') return new UserError(`${name} exists already.`, 'Remove it, or give another name.');
  return new UserError(
    `Cannot write ${name}: ${messageOf(error)}`,
    'Give a file in a folder that you may write to, with room.',
  );
}

const standardOutput: TraceFile = {
  write: (text) =>
    new Promise((resolve, reject) => {
      process.stdout.write(text, (error) => (error ? reject(failure(error, 'standard output')) : resolve()));
    }),
  close: async () => {},
};

/** Never overwrites. Each write to a `.gz` file is a gzip member of its own, so a killed recorder leaves a readable file. */
export async function createTraceFile(path: string): Promise<TraceFile> {
  if (path === STANDARD_OUTPUT) return standardOutput;
  const fail = (error: unknown): never => {
    throw failure(error, path);
  };
  const file = await open(path, 'wx').catch(fail);
  const compress = /\.gz$/i.test(path) ? promisify(gzip) : undefined;
  return {
    async write(text): Promise<void> {
      if (text !== '') await file.writeFile(compress ? await compress(text, { level: 3 }) : text).catch(fail);
    },
    close: () => file.close().catch(fail),
  };
}
