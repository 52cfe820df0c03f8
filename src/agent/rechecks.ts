import { KIB } from '../base/units.js';
import type { RecheckRequest } from '../hints/protocol.js';
import type { ControlClient } from '../protocols/control/client.js';
import type { MappedFile } from './file-hints.js';
import { readDirectly } from './files.js';

const ALIGNMENT_BYTES = 4 * KIB;

/**
 * A direct read first has the kernel write out that part of the file. Unlike a sync it leaves the rest alone, and
 * cannot swallow an error that the database must hear of.
 */
function flushRange(
  { file: path, offset_bytes, length_bytes }: RecheckRequest,
  { extents, location }: MappedFile,
): void {
  for (const { logicalBytes, physicalBytes, lengthBytes } of extents) {
    const skippedBytes = offset_bytes - location.startBytes - physicalBytes;
    if (skippedBytes < 0 || skippedBytes >= lengthBytes) continue;
    const startBytes = Math.floor((logicalBytes + skippedBytes) / ALIGNMENT_BYTES) * ALIGNMENT_BYTES;
    const endBytes = Math.ceil((logicalBytes + skippedBytes + length_bytes) / ALIGNMENT_BYTES) * ALIGNMENT_BYTES;
    readDirectly(path, startBytes, endBytes - startBytes);
  }
}

/**
 * Does what `verify` and `scan` ask for the files that `fileAt` knows. Others belong to another server. The daemon has
 * the hints from `resend` before it hears that a request is done.
 */
export async function serveRechecks(
  control: ControlClient,
  fileAt: (path: string) => MappedFile | undefined,
  resend: (paths: ReadonlySet<string>) => Promise<void>,
): Promise<void> {
  const done: number[] = [];
  const paths = new Set<string>();
  try {
    for (const request of await control.call<RecheckRequest[]>('POST', '/v1/write-backs', { done })) {
      const file = fileAt(request.file);
      if (file?.location.volume !== request.volume) continue;
      done.push(request.id);
      paths.add(request.file);
      flushRange(request, file);
    }
  } finally {
    if (done.length > 0) {
      await resend(paths);
      await control.call('POST', '/v1/write-backs', { done });
    }
  }
}
