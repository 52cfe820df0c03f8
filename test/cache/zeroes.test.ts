import { randomBytes } from 'node:crypto';
import { beforeEach, expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { CompressionSample } from '../../src/daemon/recording/compression-sample.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { inlineCodec, needsCodec } from '../support/codec.js';
import { PAGE, withEngine } from './rig.js';

beforeEach(needsCodec);

const CACHE_BYTES = 4 * MIB;

/** Reads each page of a range once, out of order. */
async function readPages(rig, startBytes, lengthBytes) {
  const random = new Random(1);
  const pages = Array.from({ length: lengthBytes / PAGE }, (_, page) => [random.next(), page]).sort(
    (a, b) => a[0] - b[0],
  );
  for (const [, page] of pages) await rig.read(startBytes + page * PAGE);
  await rig.wait(1000);
}

test('zeroes raise neither the dirty limit nor the ratio of a recording, and make way for data', () =>
  withEngine(
    {
      cacheBytes: CACHE_BYTES,
      codec: inlineCodec(),
      createSsdPolicy: SSD_POLICIES.hybrid,
      settings: { readAhead: false },
    },
    async (rig) => {
      const { dirtyLimitBlocks } = rig.engine.status();
      await readPages(rig, 0, 3 * CACHE_BYTES);
      await readPages(rig, 0, 3 * CACHE_BYTES);
      const full = rig.engine.status();
      expect(full).toMatchObject({ storedBytes: 0, zeroBlocks: full.cachedBlocks, dirtyLimitBlocks });
      expect(full.cachedBlocks * 4 * KIB).toBeGreaterThan(2.5 * CACHE_BYTES);

      const sample = new CompressionSample();
      rig.engine.onRequest((event) => sample.add(event));
      await rig.disk.content.write(100 * MIB, randomBytes(3 * MIB));
      await readPages(rig, 100 * MIB, 3 * MIB);
      expect(rig.engine.status()).toMatchObject({ storedBytes: 3 * MIB, cachedBlocks: full.cachedBlocks });
      await readPages(rig, 0, MIB);
      expect(await sample.ratio(rig.engine)).toBe(1);

      const { zeroBlocks } = rig.engine.status();
      await rig.wait(2000);
      await rig.restart();
      expect(rig.engine.status().zeroBlocks).toBe(zeroBlocks);
    },
  ));
