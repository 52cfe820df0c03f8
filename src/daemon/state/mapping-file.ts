import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { withCleanup } from '../../base/async/cleanup.js';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { SqliteStore } from '../../mapping/sqlite-store.js';
import { encodeRecord, MAPPING_REMEDY, type Metadata, readRecord } from '../identity/metadata.js';
import { initialVolumeRecords, type KnownVolume } from '../identity/volume-records.js';
import type { Header, Label } from '../ssd/header.js';

const CACHE_ID_KEY = 'cache_id';

export function mappingPath(config: Config): string {
  return join(config.stateDir, 'mapping.sqlite');
}

export function createMapping(config: Config, label: Label, volumes: readonly KnownVolume[]): void {
  SqliteStore.create(mappingPath(config), label.geometry, {
    [CACHE_ID_KEY]: encodeRecord(CACHE_ID_KEY, label.cacheId),
    ...initialVolumeRecords(volumes),
  });
}

export function cacheIdOf(store: Metadata): string {
  return readRecord(store, CACHE_ID_KEY);
}

export function storedCacheId(config: Config): Promise<string> {
  return withCleanup(async (cleanup) => cacheIdOf(cleanup.closing(await SqliteStore.open(mappingPath(config)))));
}

export function requireMapping(config: Config): void {
  if (existsSync(mappingPath(config))) return;
  throw new UserError(
    `There is no mapping at ${mappingPath(config)}.`,
    config.cache.ephemeral
      ? 'The daemon sets an ephemeral cache up when it starts.'
      : `If this cache is new, run \`thermocline init -c ${config.file}\`. If it has been in use, check state_dir and ` +
          'that its disk is mounted: the cache may hold writes that the volumes lack.',
  );
}

/** Refuses a mapping that does not describe what the cache device holds now. */
export function checkMappingMatches(config: Config, store: SqliteStore, header: Header): void {
  const isOurs = cacheIdOf(store) === header.cacheId;
  if (!isOurs || !isDeepStrictEqual({ ...store.geometry }, header.geometry)) {
    throw new UserError(
      `The mapping in ${config.stateDir} belongs to another cache than ${config.cache.path}, or \`init\` was interrupted.`,
      `Check cache.path and state_dir. ${MAPPING_REMEDY}`,
    );
  }
  if (store.storedSequence < header.stampedSequence) {
    throw new UserError(
      `The mapping in ${config.stateDir} is out of date: it ends at change ${store.storedSequence}, and the cache ` +
        `device has seen change ${header.stampedSequence}. It is an old copy, or has lost its -wal file.`,
      MAPPING_REMEDY,
    );
  }
}
