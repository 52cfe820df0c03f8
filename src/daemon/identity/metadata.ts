import { crc32 } from 'node:zlib';
import { UserError } from '../../base/errors.js';

const VERSION = 1;

/** The part of the mapping's store that holds small named values. */
export interface Metadata {
  metadata(key: string): string | undefined;
  /** Durable once it resolves. */
  setMetadata(key: string, value: string | undefined): Promise<void>;
}

export const MAPPING_REMEDY =
  'Put back the state folder that this cache last ran with. If it is gone, `thermocline init --force` starts an ' +
  'empty cache, and gives up any writes that had not reached the volumes.';

function checksumOf(key: string, json: string): string {
  return crc32(json, crc32(key)).toString(16).padStart(8, '0');
}

/** A CRC-32 of key and JSON, a space, and the JSON. */
export function encodeRecord(key: string, value: unknown): string {
  const json = JSON.stringify({ version: VERSION, value });
  return `${checksumOf(key, json)} ${json}`;
}

export function writeRecord(store: Metadata, key: string, value: unknown): Promise<void> {
  return store.setMetadata(key, encodeRecord(key, value));
}

export function readRecord<T>(store: Metadata, key: string): T {
  const text = store.metadata(key) ?? '';
  const json = text.slice(9);
  if (text.slice(0, 8) !== checksumOf(key, json)) {
    throw new UserError(`The mapping is damaged: its record "${key}" cannot be read.`, MAPPING_REMEDY);
  }
  const { version, value } = JSON.parse(json);
  if (version > VERSION) {
    throw new UserError(
      `The mapping's record "${key}" has format ${version}, and this Thermocline reads format ${VERSION}.`,
      'Use the newer Thermocline that wrote it.',
    );
  }
  return value;
}
