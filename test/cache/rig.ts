import { sleep } from '../../src/base/async/clock.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { IoError } from '../../src/base/errors.js';
import { silentLog } from '../../src/base/log.js';
import { KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_SETTINGS } from '../../src/cache/core/settings.js';
import { openEngine } from '../../src/cache/engine.js';
import { MemoryDevice } from '../../src/devices/memory-device.js';
import { DEFAULT_HDD, DEFAULT_SSD } from '../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../src/devices/model/modelled-disk.js';
import { MemoryStore } from '../../src/mapping/memory-store.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../src/policies/registry.js';

export const PAGE = 8 * KIB;

/** A modelled disk that lists its operations, and fails those named in `failing`. */
function watchedDisk(sizeBytes, model, clock) {
  const content = new MemoryDevice(sizeBytes);
  const disk = new ModelledDisk({ model, clock, backing: content });
  const watched = { sizeBytes, content, usage: disk.usage, operations: [], failing: new Set() };
  for (const name of ['read', 'write', 'writeZeroes', 'trim', 'flush']) {
    watched[name] = async (offsetBytes, payload) => {
      watched.operations.push({ name, offsetBytes, lengthBytes: payload?.length ?? payload });
      if (watched.failing.has(name)) throw new IoError('EIO', `${name} is broken`);
      await disk[name](offsetBytes, payload);
    };
  }
  watched.all = (name) => watched.operations.filter((operation) => operation.name === name);
  return watched;
}

/** Runs a test against the engine on modelled disks and a virtual clock. */
export function withEngine(options, body) {
  const { cacheBytes = 16 * MIB, blockBytes = 4 * KIB, volumeBytes = 1024 * MIB, models = [DEFAULT_HDD] } = options;
  const clock = new VirtualClock();
  const geometry = { blockBytes, slots: cacheBytes / blockBytes, dataOffsetBytes: 0 };
  const store = new MemoryStore(geometry, options.segments);
  const ssd = watchedDisk(cacheBytes, DEFAULT_SSD, clock);
  const disks = models.map((model) => watchedDisk(volumeBytes, model, clock));
  const settings = { ...DEFAULT_SETTINGS, mode: 'write-back', ...options.settings };
  let lives = 0;
  const rig = {
    clock,
    ssd,
    store,
    disks,
    settings,
    disk: disks[0],
    /** The fields of each warning that the engine has logged. */
    logged: [],
    /** Abandons the running engine, as a kill would. */
    async restart(ids = disks.map((_, id) => id)) {
      const life = ++lives;
      const whileAlive =
        (name) =>
        (...what) =>
          life === lives ? store[name](...what) : new Promise(() => {});
      rig.engine = await openEngine({
        clock,
        log: { ...silentLog, warn: (fields) => rig.logged.push(fields) },
        geometry,
        cacheDevice: ssd,
        store: Object.assign(Object.create(store), { save: whileAlive('save'), writeCopy: whileAlive('writeCopy') }),
        volumes: ids.map((id) => ({
          id,
          name: `volume${id}`,
          device: disks[id],
          stripes: options.stripes,
          trims: options.trims,
          share: options.shares?.[id],
        })),
        settings,
        memoryBytes: options.memoryBytes ?? 0,
        createSsdPolicy: options.createSsdPolicy ?? SSD_POLICIES.lru,
        createRamPolicy: options.createRamPolicy ?? RAM_POLICIES.gd2l,
        codec: options.codec,
        segmentsBeforeServing: options.segmentsBeforeServing,
        hints: options.hints,
        onRollBack: options.onRollBack,
        startsColdAfterCrash: options.startsColdAfterCrash,
        pages: options.pages,
        morePredictors: options.morePredictors,
      });
      rig.engine.start();
    },
    async read(offsetBytes, lengthBytes = PAGE, id = 0) {
      const into = Buffer.alloc(lengthBytes);
      await rig.engine.volume(id).read(offsetBytes, into);
      return into;
    },
    write: (offsetBytes, value, lengthBytes = PAGE, id = 0) =>
      rig.engine.volume(id).write(offsetBytes, Buffer.alloc(lengthBytes, value)),
    flush: (id = 0) => rig.engine.volume(id).flush(),
    /** Returns a function that mends it. */
    fillStateDisk() {
      const { writeCopy, save } = store;
      store.writeCopy = store.save = () => Promise.reject(new IoError('ENOSPC', 'the mapping: disk full'));
      return () => Object.assign(store, { writeCopy, save });
    },
    wait: (durationMs) => sleep(clock, durationMs),
    status: (id = 0) => rig.engine.status().volumes[id],
    alarms: () => rig.engine.status().alarms.map((alarm) => alarm.kind),
    async atHome(offsetBytes, lengthBytes = PAGE, id = 0) {
      const into = Buffer.alloc(lengthBytes);
      await disks[id].content.read(offsetBytes, into);
      return into;
    },
  };
  return clock.run(rig.restart().then(() => body(rig)));
}

export function filled(value, lengthBytes = PAGE) {
  return Buffer.alloc(lengthBytes, value);
}
