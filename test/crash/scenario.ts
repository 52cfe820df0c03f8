import { KIB, MIB } from '../../src/base/units.js';
import { MODES } from '../../src/cache/core/settings.js';
import { RING_OFFSET_BYTES } from '../../src/mapping/ring.js';
import { KINDS, NO_HINT, PINNED, WRITE_TYPES } from '../../src/policies/hint.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../src/policies/registry.js';
import { drawGuesses } from './guesses.js';

const FAULTS = [
  'ssd-io',
  'ssd-absent',
  'ssd-flush',
  'bit-flips',
  'volume-io',
  'volume-flush',
  'store-append',
  'store-sync',
];

/** Everything about a run that is fixed by its seed. Caches are tiny, so that every request meets pressure. */
export function drawScenario(random) {
  const startsSlowly = random.chance(0.15);
  const blockBytes = startsSlowly ? 4 * KIB : random.pick([4 * KIB, 4 * KIB, 4 * KIB, 8 * KIB, 16 * KIB]);
  const slots = random.pick([12, 24, 48, 96]);
  const fixedMode = random.pick([undefined, undefined, 'write-back', 'write-back', 'write-back', ...MODES]);
  const faults = new Set(random.chance(0.5) ? [] : [random.pick(FAULTS)]);
  if (faults.size > 0 && random.chance(0.2)) faults.add(random.pick(FAULTS));
  if (startsSlowly && random.chance(0.15)) faults.add('store-read');
  const ringSectorBytes = random.pick([512, 512, 4 * KIB]);
  const dataOffsetBytes = RING_OFFSET_BYTES + random.pick([0, 1, 2, 3, 3, 5, 8, 29]) * ringSectorBytes;
  return {
    geometry: { blockBytes, slots, dataOffsetBytes, ringSectorBytes },
    copyBytes: random.pick([1, 2, 8, 16]) * KIB,
    checksEachStep: random.chance(0.05),
    /** Work crowds round a border between segments, and some lives are over before the mapping is loaded. */
    startsSlowly,
    segments: startsSlowly ? 8 : random.pick([1, 3, 8]),
    fixedMode,
    faults,
    hasStripes: random.chance(0.4),
    hasHints: random.chance(0.4),
    memoryBytes: random.pick([0, 2, 16, 64]) * blockBytes,
    clients: random.pick([1, 3, 8]),
    flushChance: random.pick([0.01, 0.1, 0.25]),
    operatorChance: random.pick([0.02, 0.04, 0.15]),
    ssdHangs: random.chance(0.25),
    keepsLog: random.chance(0.3),
    /** An ephemeral cache, whose mapping outlives only a clean stop. */
    startsCold: fixedMode === 'write-through' && random.chance(0.3),
    volumes: Array.from({ length: random.pick([1, 1, 2]) }, (_, index) => {
      const hotBytes = random.pick([4, slots / 2, slots, slots * 2]) * blockBytes;
      return {
        id: index * 5,
        hotBytes,
        sizeBytes: (startsSlowly ? 9 * MIB : random.pick([hotBytes, 9 * MIB])) + random.pick([0, 1536]),
        typicalMs: random.pick([0.1, 4]),
        trims: random.chance(0.6),
        share: random.chance(0.2) ? { least: random.pick([0, 0.4]), most: random.pick([0.4, 1]) } : undefined,
      };
    }),
  };
}

export function drawSettings(random, scenario) {
  return {
    mode: scenario.fixedMode ?? random.pick(['write-back', ...MODES]),
    dirtyLimit: random.pick([0.1, 0.6, 0.6, 1]),
    maxDirtyAgeMs: random.pick([80, 80, 60_000]),
    compression: random.pick(['auto', 'auto', 'auto', 'off']),
    pinLimit: random.pick([0.1, 0.5, 1]),
    readAhead: random.chance(0.9),
    // The first stops write-back writes within a run, and the second only copies.
    writeLimit: random.chance(0.1) ? random.pick([4, 24]) : undefined,
  };
}

/** A restart may bring another policy. Hints, where there are any, are noise. */
export function drawPolicies(random, scenario) {
  const randomHint = () => ({
    objectId: random.below(5),
    kind: random.pick(KINDS),
    priority: random.below(PINNED + 1),
    writeType: random.pick(WRITE_TYPES),
  });
  return {
    createSsdPolicy: random.pick(Object.values(SSD_POLICIES)),
    adaptsShares: random.chance(0.1),
    createRamPolicy: random.pick(Object.values(RAM_POLICIES)),
    hints: scenario.hasHints ? randomHint : () => NO_HINT,
    ...drawGuesses(random, scenario),
  };
}

/** Stripes of a few blocks, so that many can be completed. They change with each start, as wrong ones may. */
export function drawStripes(random, { hasStripes, geometry: { blockBytes } }) {
  if (!hasStripes) return undefined;
  return {
    chunkBytes: random.pick([blockBytes, blockBytes, blockBytes, 2 * blockBytes, 4 * KIB]),
    dataDisks: random.pick([2, 2, 3, 4]),
    parityDisks: random.pick([0, 1, 1, 1, 1, 2]),
    offsetBytes: random.pick([0, 0, 0, blockBytes, blockBytes, 512]),
  };
}
