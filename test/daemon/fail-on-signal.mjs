// Loaded into a daemon. SIGUSR2 then stands in for the bug that BUG names.
import { assert } from '../../dist/base/assert.js';

const BUGS = {
  assertion() {
    try {
      assert(false, 'a slot has one owner');
    } finally {
      console.log('unwound');
    }
  },
  exception: () => undefined.slot,
  rejection: async () => undefined.slot,
};

process.on('SIGUSR2', () => void BUGS[process.env.BUG]());
