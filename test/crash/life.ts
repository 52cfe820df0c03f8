import { IoError } from '../../src/base/errors.js';

/** One run of the daemon, from its start to its crash. Nothing that it does afterwards has any effect. */
export class Life {
  isOver = false;
  loadsSlowly = false;
  hasOpened = false;
  /** A kind of request. The life may end at the very moment that one is acknowledged, when least has been done for it. */
  endsAfter;
  /** Operations that have begun, and those that have not ended. */
  operations = 0;
  pending = 0;
  /** Called before each step of any device. */
  onStep;
  ended;
  #end;
  #isInspecting = false;

  constructor(clock, random, eventsToLive) {
    this.clock = clock;
    this.random = random;
    this.eventsToLive = eventsToLive;
    this.ended = new Promise((resolve) => {
      this.#end = resolve;
    });
  }

  end() {
    this.isOver = true;
    this.#end();
  }

  /** Runs `effect` at some moment between now and the operation's completion. Either may be the crash point. */
  async operate(typicalMs, effect) {
    if (this.#isInspecting) return effect();
    this.operations++;
    this.pending++;
    try {
      await this.#event(typicalMs);
      const result = effect();
      await this.#event(typicalMs);
      return result;
    } finally {
      this.pending--;
    }
  }

  /** For the test's own look at an idle engine, which takes no time and is no crash point. */
  async inspect(look) {
    this.#isInspecting = true;
    await look();
    this.#isInspecting = false;
  }

  #slowdown() {
    const luck = this.random.next();
    if (luck < 0.01) return 500;
    return luck < 0.06 ? 30 : 1;
  }

  async #event(typicalMs) {
    const delayMs = this.random.next() * typicalMs * this.#slowdown();
    if (!this.isOver) await new Promise((resolve) => this.clock.after(delayMs, resolve));
    if (--this.eventsToLive <= 0) this.end();
    if (this.isOver) throw DEAD;
    this.onStep?.();
  }
}

const DEAD = new IoError('EIO', 'the process is dead');
export const INJECTED = new IoError('EIO', 'an injected fault');
