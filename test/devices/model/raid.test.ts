import { expect, it } from 'vitest';
import { VirtualClock } from '../../../src/base/async/virtual-clock.js';
import { GIB, KIB, MIB } from '../../../src/base/units.js';
import { arrayModelOf } from '../../../src/devices/model/array-profile.js';
import { DEFAULT_HDD } from '../../../src/devices/model/disk-model.js';
import { ModelledArray } from '../../../src/devices/model/modelled-array.js';
import { profileSchema } from '../../../src/devices/model/profile.js';
import { PRESET_PROFILES } from '../../../src/devices/model/profile-presets.js';
import { RaidLayout } from '../../../src/devices/model/raid.js';

const layoutOf = (level) => new RaidLayout({ level, disks: 6, chunkBytes: 64 * KIB });
const range = (offsetKib, lengthKib) => ({ offsetBytes: offsetKib * KIB, lengthBytes: lengthKib * KIB });
const disksOf = (requests) => requests.map(({ disk }) => disk);
const counts = ({ reads, writes }) => [reads.length, writes.length];

it.each([
  [0, 0, 1],
  [10, 0, 2],
  [5, 2, 2],
  [6, 3, 3],
])('a small write to RAID %i makes %i reads and %i writes', (level, reads, writes) => {
  expect(counts(layoutOf(level).write([range(8, 8)]))).toEqual([reads, writes]);
});

it('reads nothing for a whole stripe, even in pieces, and only the rest for most of one', () => {
  expect(counts(layoutOf(5).write([range(320, 320)]))).toEqual([0, 6]);
  expect(counts(layoutOf(6).write([range(256, 100), range(356, 156)]))).toEqual([0, 6]);
  expect(disksOf(layoutOf(5).write([range(0, 256)]).reads)).toEqual([4]);
});

it('rotates parity to the left, and splits a read at a chunk', () => {
  const layout = layoutOf(5);
  const chunks = Array.from({ length: 12 }, (_, chunk) => layout.read(range(64 * chunk, 4))[0].disk);
  expect(chunks).toEqual([0, 1, 2, 3, 4, 5, 0, 1, 2, 3, 4, 5]);
  expect([0, 320, 640].map((kib) => disksOf(layout.write([range(kib, 4)]).writes))).toEqual([
    [0, 5],
    [4, 5],
    [3, 4],
  ]);
  expect(disksOf(layout.read(range(60, 8)))).toEqual([0, 1]);
});

it('shares reads between mirrors, and keeps a stream on one', () => {
  const layout = layoutOf(10);
  expect([8, 32, 40, 48, 0].flatMap((kib) => disksOf(layout.read(range(kib, 8))))).toEqual([1, 0, 0, 0, 1]);
});

it('streams at the rate of its data disks', async () => {
  const clock = new VirtualClock();
  const array = new ModelledArray({ model: arrayModelOf(PRESET_PROFILES.get('raid5')), clock, sizeBytes: GIB });
  await clock.run(array.writeZeroes(0, 100 * MIB));
  expect(clock.nowMs()).toBeCloseTo((20 * MIB) / DEFAULT_HDD.bytesPerMs, 3);
});

it('has presets that are valid profiles, and refuses an impossible array', () => {
  const profile = PRESET_PROFILES.get('raid10');
  expect(profileSchema.parse(profile).raid).toEqual({ level: 10, disks: 6, chunk_bytes: 512 * KIB });
  expect(arrayModelOf(profile).member.rotationMs).toBeCloseTo(DEFAULT_HDD.rotationMs);
  expect(profileSchema.safeParse({ ...profile, raid: { ...profile.raid, disks: 5 } }).success).toBe(false);
});
