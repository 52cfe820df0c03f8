import { expect, test, vi } from 'vitest';
import { KeyIndex } from '../../src/base/structures/key-index.js';
import { GIB, MIB } from '../../src/base/units.js';
import { PAGE, withEngine } from './rig.js';

test('a trim of part of a block does not succeed while an earlier trim is not recorded', () =>
  withEngine({}, async (rig) => {
    const volume = rig.engine.volume(0);
    await rig.write(0, 7);
    const mend = rig.fillStateDisk();
    await expect(volume.trim(0, PAGE)).rejects.toThrow(/full/);
    await expect(volume.trim(512, 512)).rejects.toThrow(/full/);
    mend();
    await expect(volume.trim(512, 512)).resolves.toBeUndefined();
  }));

test.each([
  ['at once', 511 * GIB],
  ['in requests of 1 GiB', GIB],
])('a trim of 511 GiB %s looks up only the regions that hold blocks, and misses none', (_, requestBytes) =>
  withEngine({ volumeBytes: 512 * GIB, memoryBytes: 64 * MIB }, async (rig) => {
    const offsets = [0, 300 * GIB + MIB - PAGE / 2, 511 * GIB - PAGE, 511 * GIB];
    for (const offsetBytes of offsets) await rig.write(offsetBytes, 7).then(() => rig.read(offsetBytes));
    const find = vi.spyOn(KeyIndex.prototype, 'find');
    for (let at = 0; at < 511 * GIB; at += requestBytes) await rig.engine.volume(0).trim(at, requestBytes);
    const lookUps = find.mock.calls.length;
    find.mockRestore();
    // The range has 134 million blocks.
    expect(lookUps).toBeLessThan(50_000);
    expect(rig.engine.status()).toMatchObject({ cachedBlocks: 2, ramBlocks: 2 });
    expect(await Promise.all(offsets.map(async (offsetBytes) => (await rig.read(offsetBytes))[0]))).toEqual([
      0, 0, 0, 7,
    ]);
  }),
);
