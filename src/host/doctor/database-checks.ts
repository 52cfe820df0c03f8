import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { CONTROL_BYTES, CONTROL_FILE, parseControlFile } from '../../pages/postgres/control-file.js';
import type { HostStatus } from '../status/host-status.js';
import { ok, type Verdict, warning } from './finding.js';

/** `verify` needs PostgreSQL's data checksums, which are off by default before version 18. InnoDB's are on. */
export async function* checkChecksums({ database }: Config, status: HostStatus | undefined): AsyncGenerator<Verdict> {
  // A read from an attached volume would wait until the daemon is back.
  if (status && status.state !== 'serving') return;
  for (const { dataDir } of database) {
    const control = await readFile(join(dataDir, CONTROL_FILE)).catch((error) => {
      if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'EACCES') throw error;
    });
    const pages = control && parseControlFile(Buffer.concat([control], CONTROL_BYTES)).pages;
    if (!pages || pages.unreadable) continue;
    yield pages.checksum === 'none'
      ? warning(
          `PostgreSQL in ${dataDir} has data checksums off, so \`thermocline verify\` cannot check its pages.`,
          'Stop the server, and run `pg_checksums --enable` on that folder.',
        )
      : ok(`PostgreSQL in ${dataDir} has data checksums, which \`thermocline verify\` checks.`);
  }
}
