import { sleep } from '../../src/base/async/clock.js';
import { UserError } from '../../src/base/errors.js';
import { drainInWriteThrough, quiesce } from '../../src/daemon/serving/quiesce.js';
import { RequestGate } from '../../src/daemon/serving/request-gate.js';

/** An engine as a daemon's clients see it: reloads exchange it behind gates, for a grown volume or a new SSD. */
export class Reloads {
  #engine;
  #gates;
  #reloading;
  #isStopping = false;
  #isClosed = false;

  constructor(world, life, engine, open) {
    Object.assign(this, { world, life, open });
    this.#engine = engine;
    this.#gates = new Map(world.volumes.map(({ id }) => [id, new RequestGate(engine.volume(id))]));
    this.engine = new Proxy(this, { get: (_, name) => this.#methodOf(name) });
    this.#schedule();
  }

  #methodOf(name) {
    if (name === 'volume') return (id) => this.#gates.get(id);
    if (name === 'close') return () => this.#close();
    const member = this.#engine[name];
    if (typeof member !== 'function' || ['status', 'inspect'].includes(name)) return member?.bind?.(this.#engine);
    // An operator's task waits for a reload to end, or is cut short by its beginning.
    return async (...parameters) => {
      while (this.#reloading) await this.#reloading;
      const engine = this.#engine;
      try {
        return await engine[name](...parameters);
      } catch (error) {
        if (!(error instanceof UserError && (this.#isClosed || engine !== this.#engine))) throw error;
      }
    };
  }

  async #close() {
    this.#isStopping = true;
    await this.#reloading;
    await this.#engine.close();
  }

  #schedule() {
    const { life, world } = this;
    life.clock.after(world.random.next() * world.random.pick([5, 50, 500]), () => {
      if (life.isOver || this.#isStopping) return;
      this.#reloading = this.#reload().finally(() => {
        this.#reloading = undefined;
        for (const [id, gate] of this.#gates) gate.open(this.#engine.volume(id));
        this.#schedule();
      });
    });
  }

  async #reload() {
    const { world, life } = this;
    const { random, scenario } = world;
    const [engine, replacesSsd] = [this.#engine, random.chance(0.5)];
    const gatedVolumes = [...this.#gates].map(([id, gate]) => ({ gate, device: engine.volume(id), hasClients: true }));
    let map = null;
    try {
      if (replacesSsd && random.chance(0.5)) await drainInWriteThrough(engine);
      if (replacesSsd) map = await engine.hotMap();
      await quiesce(engine, gatedVolumes, replacesSsd);
    } catch {
      return;
    }
    this.#isClosed = true;
    const isClean = await engine.close().then(
      () => true,
      () => false,
    );
    await world.ssd.close();
    await sleep(life.clock, random.next());
    if (life.isOver) return;
    if (replacesSsd || (scenario.startsCold && !isClean)) world.renewStore();
    for (const volume of world.volumes) {
      volume.sizeBytes += random.pick([0, 512, scenario.geometry.blockBytes]);
      volume.disk.sizeBytes = volume.sizeBytes;
    }
    // A daemon that cannot open its cache keeps its clients waiting until it is killed.
    const next = await this.open().catch(() => life.end());
    if (!next) return;
    [this.#engine, this.#isClosed] = [next, false];
    next.start();
    if (map) next.refill(map).catch(() => {});
  }
}
