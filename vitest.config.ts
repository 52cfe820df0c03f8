import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const LONG = /\/test\/(?:crash|databases|agent|advisor|simulator)\//;

/** Starts the longest tests first, so that none is left to run alone at the end. Vitest goes by a file's size. */
class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const isLong = ({ moduleId }: TestSpecification): number => Number(LONG.test(moduleId));
    return (await super.sort(files)).sort((one, other) => isLong(other) - isLong(one));
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // Tests start real daemons and databases; the limits only catch hangs.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    globalSetup: 'test/support/global-setup.ts',
    // Twice the processors of a small machine, as many tests mostly wait.
    maxWorkers: 4,
    sequence: { sequencer: LongestFirst },
  },
});
