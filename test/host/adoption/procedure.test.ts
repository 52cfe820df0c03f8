import { describe, expect, it, vi } from 'vitest';
import { UserError } from '../../../src/base/errors.js';
import { adopt, remove } from '../../../src/host/adoption/procedure.js';
import { CONFIG_FILE, parseRecord, RECORD_FILE } from '../../../src/host/adoption/record.js';
import { DATABASE, DISKS, FSTAB, ModelMachine, OTHER_DATABASE } from './model-host.js';

// The same few texts are checked thousands of times.
vi.mock('../../../src/config/load.js', async (original) => {
  const { parseConfig } = await original();
  const parsed = new Map();
  return { parseConfig: (text, file) => parsed.get(text) ?? parsed.set(text, parseConfig(text, file)).get(text) };
});

const [PG, WAL, MY] = Object.keys(DISKS);
const NAMES = { [PG]: 'data', [WAL]: 'wal', [MY]: 'my' };
const quiet = { announce() {}, reportOutage() {} };

/** As the command does: it finishes what the record has begun, or plans afresh. */
function adopting(folder) {
  return (machine, host = machine.host(), observer = quiet) => {
    const record = parseRecord(host.readFile(RECORD_FILE));
    const { disk, unit } = DISKS[folder];
    const dataDir = folder === WAL ? PG : folder;
    const known = record.adoptions.find(({ mountPoint }) => mountPoint === folder);
    if (known?.state === 'adopted') return;
    if (!known) {
      if (!machine.files.has(CONFIG_FILE)) {
        expect([machine.ssd, machine.hasMapping]).toEqual(['blank', false]);
        record.cache = { path: '/dev/disk/by-id/ssd', stateDir: '/var/lib/thermocline', ownsStateDir: true };
      }
      record.adoptions.push({
        state: 'adopting',
        volume: NAMES[folder],
        disk,
        filesystemUuid: '1',
        mountPoint: folder,
        mountOptions: machine.fstabOptions(folder),
        isCheckedAtBoot: true,
        loadsNbdModule: true,
        boundUnits: [unit],
        requiredMounts: [],
        addedDataDirs: folder === WAL ? [] : [dataDir],
        outage: {
          servers: [{ product: 'PostgreSQL', unit, dataDir }],
          dependentUnits: [],
          innerMounts: folder === PG ? [WAL] : [],
        },
      });
    }
    return adopt(host, record, known ?? record.adoptions.at(-1), observer);
  };
}

function removing(folder?) {
  return (machine, host = machine.host(), observer = quiet) => {
    const record = parseRecord(host.readFile(RECORD_FILE));
    const chosen = record.adoptions.filter(({ mountPoint }) => (folder ?? mountPoint) === mountPoint).reverse();
    if (chosen.length > 0) return remove(host, { ...record, erasesCache: !folder }, chosen, observer);
  };
}

async function writeBack(machine) {
  const host = machine.host();
  await host.writeFile(CONFIG_FILE, machine.text(CONFIG_FILE).replace('"write-through"', '"write-back"'));
  await host.reloadDaemon();
}

async function after(commands, machine = new ModelMachine()) {
  for (const command of commands) await command(machine);
  return machine;
}

/** Each action of a run, broken once before it takes effect and once after. */
async function faultsOf(start, command) {
  const names = [];
  const machine = start.clone();
  await command(
    machine,
    machine.host((name, perform) => names.push(name) && perform()),
  )?.catch(() => {});
  return names.flatMap((name, index) =>
    ['before', 'after'].map((when) => ({ index, when, name: `${when} ${index}: ${name}` })),
  );
}

/** A killed process does nothing more. One whose action has failed carries on. */
function breaking({ index, when }, isKilled) {
  let count = -1;
  return (_name, perform) => {
    count++;
    if (count < index || (count > index && !isKilled)) return perform();
    if (count === index && when === 'after') perform();
    throw new UserError('It broke.', '');
  };
}

function expectDatabasesUp(machine, name) {
  expect(machine.harm, name).toEqual([]);
  expect([...machine.active], name).toEqual(expect.arrayContaining([DATABASE, OTHER_DATABASE]));
}

const SCENARIOS = {
  'the first adopt': [[], adopting(PG)],
  'an adopt into a write-back cache': [[adopting(PG), writeBack], adopting(MY)],
  'an adopt of a disk that is mounted inside the first': [[adopting(PG), writeBack], adopting(WAL)],
  'a remove of one volume of two': [[adopting(PG), adopting(MY), writeBack], removing(MY)],
  'a remove of everything': [[adopting(PG), adopting(WAL), writeBack], removing()],
};

describe.each(Object.entries(SCENARIOS))('%s', (title, [before, command]) => {
  it.each(['a kill', 'a power cut'])('is finished by a second run after %s at any action', async (fault) => {
    const start = await after(before);
    const done = (await after([command], start.clone())).state();
    const faults = await faultsOf(start, command);
    expect(faults.length).toBeGreaterThan(40);
    for (const at of faults) {
      const machine = start.clone();
      await expect(command(machine, machine.host(breaking(at, true)))).rejects.toThrow();
      if (fault === 'a power cut') {
        expect(() => machine.boot(), at.name).not.toThrow();
        expectDatabasesUp(machine, at.name);
      }
      await command(machine);
      expect(machine.state(), at.name).toEqual(done);
    }
  });

  it('leaves the databases running after a failure of any action, or says how to finish', async () => {
    const start = await after(before);
    const done = (await after([command], start.clone())).state();
    for (const at of await faultsOf(start, command)) {
      const machine = start.clone();
      const { message } = await command(machine, machine.host(breaking(at, false))).catch((error) => error);
      if (title.includes('adopt') && at.index > 0) {
        expect(message, at.name).toContain('Everything is as it was');
        expect(machine.state(), at.name).toEqual(start.state());
      }
      if (!message.includes('again to finish')) expectDatabasesUp(machine, at.name);
      await command(machine);
      expect(machine.state(), at.name).toEqual(done);
    }
  });
});

it('boots, and finishes, after a power cut while a failed adopt is being undone', async () => {
  const failing = (machine, host) => {
    let hasFailed = false;
    const systemctl = (verb, ...units) => {
      if (hasFailed || verb !== 'restart') return host.systemctl(verb, ...units);
      hasFailed = true;
      throw new UserError('The agent did not start.', '');
    };
    return adopting(PG)(machine, { ...host, systemctl });
  };
  const done = (await after([adopting(PG)])).state();
  for (const at of await faultsOf(new ModelMachine(), failing)) {
    const machine = new ModelMachine();
    await expect(failing(machine, machine.host(breaking(at, true)))).rejects.toThrow();
    machine.boot();
    expectDatabasesUp(machine, at.name);
    await adopting(PG)(machine);
    expect(machine.state(), at.name).toEqual(done);
  }
});

it('lets remove undo an adopt that was killed at any action', async () => {
  for (const at of await faultsOf(new ModelMachine(), adopting(PG))) {
    const machine = new ModelMachine();
    await expect(adopting(PG)(machine, machine.host(breaking(at, true)))).rejects.toThrow();
    await removing()(machine);
    expect(machine.state(), at.name).toEqual(new ModelMachine().state());
  }
});

it('restarts only the database concerned, once, and gives fstab back byte for byte', async () => {
  const machine = await after([adopting(MY)]);
  expect(machine.mounts.get(MY)).toBe('cache');
  expect(Object.fromEntries(machine.restarts)).toEqual({ [DATABASE]: 0, [OTHER_DATABASE]: 1 });
  await after([adopting(PG), adopting(WAL), writeBack, removing()], machine);
  expect(machine.files.get('/etc/fstab')).toEqual(FSTAB);
  expect(machine.state()).toEqual(new ModelMachine().state());
  expect(machine.text(`${CONFIG_FILE}.removed`)).toContain('[cache]');
});

it('formats, reloads systemd and drains only while the database runs', async () => {
  const machine = new ModelMachine();
  const whileDown = [];
  const host = machine.host((name, perform) => {
    const isSlow =
      /^(formatCache|eraseCache|systemctl daemon-reload)/.test(name) ||
      (name.startsWith('drain') && machine.dirty.size > 0);
    if (isSlow && !machine.active.has(DATABASE)) whileDown.push(name);
    return perform();
  });
  await adopting(PG)(machine, host);
  await writeBack(machine);
  expect(machine.dirty.size).toBe(1);
  await removing()(machine, host);
  expect(whileDown).toEqual([]);
});

it('puts everything back on Ctrl-C', async () => {
  const [machine, interruption] = [new ModelMachine(), new AbortController()];
  const announce = (title) => title === 'Serving the volume' && interruption.abort();
  await expect(adopting(PG)(machine, undefined, { ...quiet, announce, signal: interruption.signal })).rejects.toThrow(
    'You interrupted',
  );
  expect(machine.state()).toEqual(new ModelMachine().state());
});

it('keeps the volume cached and guarded when it cannot be drained', async () => {
  const machine = await after([adopting(PG), writeBack]);
  const start = machine.clone();
  const host = { ...machine.host(), drain: async () => 4096 };
  await expect(removing()(machine, host)).rejects.toThrow(/4 KiB is dirty.*still cached/s);
  expect([machine.mounts, machine.guarded, machine.daemon, machine.harm]).toEqual([
    start.mounts,
    start.guarded,
    start.daemon,
    [],
  ]);
});

it("turns back, with the operator's edits kept and no erase pending, if the daemon will not drop the volume", async () => {
  const machine = await after([adopting(PG), adopting(MY), writeBack]);
  const host = machine.host();
  await host.writeFile('/etc/thermocline/my.env', machine.text('/etc/thermocline/my.env').replace('nodev', 'noatime'));
  const reloadDaemon = async () => {
    if (!machine.text(CONFIG_FILE).includes('name = "my"')) throw new UserError('It was upgraded.', '');
    await host.reloadDaemon();
  };
  const before = structuredClone(machine.state());
  await expect(removing()(machine, { ...host, reloadDaemon })).rejects.toThrow('still cached');
  expect(machine.state()).toEqual(before);
});
