// Preloaded into a daemon. Its periodic work never comes, so a write stays unflushed however slow the test is.
import { systemClock } from '../../dist/base/async/clock.js';
import { TICK_MS } from '../../dist/cache/engine.js';

const { after } = systemClock;
systemClock.after = (delayMs, callback) => (delayMs === TICK_MS ? () => {} : after(delayMs, callback));
