import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { promisify } from 'node:util';
import { messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { formatSize, KIB, MIB, SECTOR_BYTES } from '../../base/units.js';
import type { Config } from '../../config/schema.js';
import { type Header, readHeader } from '../ssd/header.js';
import { mappingPath } from '../state/mapping-file.js';
import { readStoredSummary } from '../state/stored-summary.js';

const PROBES = 64;
const PROBE_BYTES = 64 * KIB;

/** Looks at both ends, where every format keeps its signature, and at places spread between them. */
async function looksEmpty(device: BlockDevice): Promise<boolean> {
  const { sizeBytes } = device;
  const endBytes = Math.min(2 * MIB, sizeBytes);
  const strideBytes = Math.floor(sizeBytes / PROBES / PROBE_BYTES) * PROBE_BYTES;
  const probes = Array.from({ length: strideBytes > 0 ? PROBES : 0 }, (_, index) => [index * strideBytes, PROBE_BYTES]);
  for (const [offsetBytes, lengthBytes] of [[0, endBytes], [sizeBytes - endBytes, endBytes], ...probes]) {
    const bytes = Buffer.alloc(lengthBytes);
    await device.read(offsetBytes, bytes);
    // NVMe lets erased blocks read as all ones.
    if (![0, 0xff].some((erased) => bytes.equals(Buffer.alloc(lengthBytes, erased)))) return false;
  }
  return true;
}

/** Such as "ext4" or "gpt". Only the message depends on it. */
async function signatureOf(path: string): Promise<string | undefined> {
  const probe = promisify(execFile)('blkid', ['-p', '-o', 'value', '-s', 'TYPE', '-s', 'PTTYPE', '--', path]);
  return (await probe.catch(() => undefined))?.stdout.split('\n')[0] || undefined;
}

/** Undefined for a blank device. */
export async function describeData(path: string, device: BlockDevice): Promise<string | undefined> {
  if (device.sizeBytes >= SECTOR_BYTES && (await looksEmpty(device))) return undefined;
  const signature = await signatureOf(path);
  return `${path} holds data${signature ? ` (${signature})` : ''}.`;
}

async function describeMapping(config: Config, header: Header | undefined): Promise<string> {
  const summary = await readStoredSummary(config, header).catch(messageOf);
  if (typeof summary === 'string') {
    const cause = summary.split('\n')[0].replace(/\.$/, '');
    return `a mapping that is damaged, out of date or foreign, so writes that the volumes lack may be lost (${cause})`;
  }
  const dirty = summary.volumes.filter(({ dirtyBlocks }) => dirtyBlocks > 0);
  if (dirty.length === 0) return 'a cache with no dirty data';
  const amounts = dirty.map((one) => `${formatSize(one.dirtyBlocks * summary.geometry.blockBytes)} for "${one.name}"`);
  return `a cache with dirty data that has not reached its volumes: ${amounts.join(', ')}`;
}

/** What formatting would destroy, one sentence for each thing. `device` is undefined if it does not exist yet. */
export async function findExistingContent(config: Config, device: BlockDevice | undefined): Promise<string[]> {
  const { path } = config.cache;
  const header = device && (await readHeader(device));
  const hasMapping = existsSync(mappingPath(config));
  const found = hasMapping ? [`${config.stateDir} holds ${await describeMapping(config, header)}.`] : [];
  if (header && !hasMapping) {
    found.push(
      `${path} is a Thermocline cache whose mapping is not in ${config.stateDir}. Unless an interrupted \`init\` ` +
        'left it, it may hold writes that its volumes lack.',
    );
  }
  const data = device && !header && (await describeData(path, device));
  return data ? [...found, data] : found;
}
