import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { readTrace } from '../../src/trace/read-trace.js';
import { scratchFolder } from './tools.js';

/** Saves text or bytes in a scratch folder and returns the path. */
export function saveTrace(content) {
  const path = join(scratchFolder(), 'trace');
  writeFileSync(path, content);
  return path;
}

/** The trace's summary, with all of its `requests`. */
export async function readWholeTrace(path, options = {}) {
  const requests = [];
  const summary = await readTrace(path, options, (batch) => requests.push(...batch));
  return { ...summary, requests };
}

/** A fio iolog of `[operation, offset, length]` on one volume. */
export function iolog(requests) {
  const lines = requests.map((request) => `data ${request.join(' ')}\n`);
  return `fio version 2 iolog\ndata add\ndata open\n${lines.join('')}data close\n`;
}

/** Skewed 8 KiB reads and writes, with commits and an occasional scan. */
export function databaseRequests({ count, volumeBytes = 64 * MIB, seed = 1 }) {
  const random = new Random(seed);
  const pages = volumeBytes / (8 * KIB);
  const requests = [];
  while (requests.length < count) {
    const offsetBytes = ((Math.floor(random.next() ** 3 * pages) * 37) % pages) * 8 * KIB;
    requests.push([random.chance(0.3) ? 'write' : 'read', offsetBytes, 8 * KIB]);
    if (random.chance(0.01)) requests.push(['sync', 0, 0]);
    if (!random.chance(0.0005)) continue;
    const startBytes = random.below(volumeBytes / MIB - 4) * MIB;
    for (let piece = 0; piece < 32; piece++) requests.push(['read', startBytes + piece * 128 * KIB, 128 * KIB]);
  }
  return requests;
}
