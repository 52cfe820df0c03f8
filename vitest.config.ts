import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // Tests start real daemons and databases; the limits only catch hangs.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    globalSetup: 'test/support/global-setup.ts',
    // Twice the processors of a small machine, as many tests mostly wait.
    maxWorkers: 4,
  },
});
