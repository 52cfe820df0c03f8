import { expect, test } from 'vitest';
import { PAGE, withEngine } from './rig.js';

test('a trim of part of a block does not succeed while an earlier trim is not recorded', () =>
  withEngine({}, async (rig) => {
    const volume = rig.engine.volume(0);
    await rig.write(0, 7);
    const append = rig.store.append;
    rig.store.append = () => Promise.reject(new Error('the state disk is full'));
    await expect(volume.trim(0, PAGE)).rejects.toThrow(/full/);
    await expect(volume.trim(512, 512)).rejects.toThrow(/full/);
    rig.store.append = append;
    await expect(volume.trim(512, 512)).resolves.toBeUndefined();
  }));
