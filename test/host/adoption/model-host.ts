import { parse } from 'smol-toml';
import { UserError } from '../../../src/base/errors.js';
import { CONFIG_FILE } from '../../../src/host/adoption/record.js';

const UNITS = '/etc/systemd/system';
export const DATABASE = 'postgresql@15-main.service';
export const OTHER_DATABASE = 'mariadb.service';
export const DISKS = {
  '/model/pg': { disk: '/dev/disk/by-id/pg', source: 'UUID=1', unit: DATABASE },
  '/model/pg/wal': { disk: '/dev/disk/by-id/wal', source: 'LABEL=wal', unit: DATABASE },
  '/model/my sql': { disk: '/dev/disk/by-id/my', source: '/dev/vg/my', unit: OTHER_DATABASE },
};
export const FSTAB = Buffer.from(
  '# caf\xe9\r\n/dev/vda / ext4 defaults 0 1\nUUID=1\t/model/pg/  ext4 noatime 0 2\n' +
    'LABEL=wal /model/pg/wal ext4 defaults 0 2\n /dev/vg/my /model/my\\040sql xfs nodev',
  'latin1',
);

const folderOf = (disk) => Object.keys(DISKS).find((folder) => DISKS[folder].disk === disk);
const foldersOf = (unit) => Object.keys(DISKS).filter((folder) => DISKS[folder].unit === unit);
const refuse = (why) => {
  throw new UserError(why, '');
};

/**
 * A machine with two databases on three disks. Its boot goes only by the files and the enabled units, which it reads
 * as systemd and udev would. The running databases write after every action. What would lose data is put in `harm`.
 */
export class ModelMachine {
  files = new Map<string, Buffer>([['/etc/fstab', FSTAB]]);
  enabled = new Set<string>();
  ssd = 'blank';
  hasMapping = false;
  dirty = new Set<string>();
  harm: string[] = [];
  restarts = new Map<string, number>();

  /** The files as systemd last read them. */
  loaded = new Map<string, Buffer>();
  mounts = new Map<string, 'disk' | 'cache'>();
  guarded = new Set<string>();
  active = new Set<string>();
  daemon?: { mode: string; disks: Map<string, string> };

  constructor() {
    this.boot();
  }

  text(path, files = this.files) {
    return files.get(path)?.toString();
  }

  boot() {
    this.daemon = undefined;
    for (const volatile of [this.mounts, this.guarded, this.active]) volatile.clear();
    this.loaded = new Map(this.files);
    for (const { disk } of Object.values(DISKS)) this.applyRules(disk);
    for (const folder of Object.keys(DISKS)) {
      const options = this.fstabOptions(folder);
      if (options !== undefined && !options.includes('x-systemd.requires')) this.mountDisk(folder);
    }
    for (const unit of [...this.enabled, DATABASE, OTHER_DATABASE]) this.start(unit);
    this.write();
  }

  write() {
    for (const [folder, { disk, unit }] of Object.entries(DISKS)) {
      if (this.active.has(unit) && this.mounts.get(folder) === 'cache' && this.daemon?.mode === 'write-back')
        this.dirty.add(disk);
      if (this.active.has(unit) && !this.mounts.has(folder)) this.harm.push(`${unit} runs without ${folder}`);
      if (this.dirty.has(disk) && !(this.guarded.has(disk) && this.hasRule(disk)))
        this.harm.push(`${disk} is dirty and unguarded`);
    }
  }

  hasRule(disk) {
    const rule = [...this.files.values()].find((text) => text.includes(`SYMLINK=="${disk.slice(5)}"`));
    if (!rule) return false;
    const [, changeover, marker] = /TEST=="(.*?)", PROGRAM!=".*?'(.*?)'/.exec(rule.toString());
    return !this.files.has(changeover) || this.hasMarker(marker);
  }

  hasMarker(marker) {
    return this.text(CONFIG_FILE)?.split('\n').includes(marker);
  }

  applyRules(disk) {
    if (this.hasRule(disk)) this.guarded.add(disk);
  }

  fstabOptions(folder) {
    const lines = this.text('/etc/fstab', this.loaded).split('\n');
    return lines.map((line) => line.trim().split(/\s+/)).find(([source]) => source === DISKS[folder].source)?.[3];
  }

  isServed(disk) {
    return [...(this.daemon?.disks.values() ?? [])].includes(disk);
  }

  mount(folder, from) {
    if (this.mounts.has(folder)) refuse(`${folder} is mounted already`);
    const outer = Object.keys(DISKS).find((other) => folder.startsWith(`${other}/`));
    if (outer && !this.mounts.has(outer)) refuse(`${folder} does not exist`);
    this.mounts.set(folder, from);
  }

  mountDisk(folder) {
    const { disk } = DISKS[folder];
    if (this.guarded.has(disk) || this.isServed(disk)) refuse(`${disk} is busy`);
    if (this.dirty.has(disk)) this.harm.push(`${disk} was mounted without its dirty data`);
    this.mount(folder, 'disk');
  }

  unmount(folder) {
    const isCovered = [...this.mounts.keys()].some((other) => other.startsWith(`${folder}/`));
    if (isCovered || this.active.has(DISKS[folder].unit)) refuse(`${folder} is busy`);
    this.mounts.delete(folder);
  }

  readConfig() {
    const { cache, volume } = parse(this.text(CONFIG_FILE));
    if (this.ssd !== 'cache' || !this.hasMapping) refuse('there is no cache');
    const disks = new Map(volume.map(({ name, path }) => [name, path]));
    const kept = [...disks.values()];
    if (kept.some((disk) => this.mounts.get(folderOf(disk)) === 'disk')) refuse('a volume is mounted');
    if ([...this.dirty].some((disk) => !kept.includes(disk))) refuse('a volume that has gone is dirty');
    this.daemon = { mode: cache.mode, disks };
  }

  setting(unit, key) {
    const dropIns = [...this.loaded].filter(([path]) => path.startsWith(`${UNITS}/${unit}.d/`));
    return dropIns.flatMap(([, text]) => new RegExp(`^${key}=(.*)`, 'm').exec(text.toString())?.[1] ?? []);
  }

  start(unit) {
    if (this.active.has(unit) || this.mounts.has(unit)) return;
    for (const required of this.setting(unit, 'Requires')) this.start(required);
    const volume = /^thermocline-attach@(.*)\.service/.exec(unit)?.[1];
    if (unit in DISKS) {
      const options = this.fstabOptions(unit) ?? refuse(`there is no unit for ${unit}`);
      for (const [, required] of options.matchAll(/x-systemd\.requires=([^,]+)/g)) this.start(required);
      return this.mountDisk(unit);
    }
    if (volume) {
      this.start('thermocline.service');
      const folder = /^MOUNT="(.*)"/m.exec(
        this.text(`/etc/thermocline/${volume}.env`) ?? refuse('no environment file'),
      )[1];
      const marker = /grep -qsF "(.*?)"/.exec(this.setting(unit, 'ExecCondition')[0] ?? '')?.[1];
      if (marker && !this.hasMarker(marker)) {
        return this.mounts.has(folder) ? undefined : this.mountDisk(folder);
      }
      if (!this.daemon?.disks.has(volume)) refuse(`${volume} is not served`);
      if (this.mounts.get(folder) !== 'cache') this.mount(folder, 'cache');
    } else if (unit === 'thermocline.service') {
      if (this.setting(unit, 'ConditionPathExists').some((path) => !this.files.has(path))) return;
      this.readConfig();
    } else if (unit === 'thermocline-agent.service') {
      if (!this.text(CONFIG_FILE)?.includes('[[database]]')) refuse('the agent has no database');
    } else {
      for (const folder of foldersOf(unit)) if (this.fstabOptions(folder) !== undefined) this.start(folder);
      for (const folder of foldersOf(unit)) if (!this.mounts.has(folder)) refuse(`${folder} is not mounted`);
      this.restarts.set(unit, (this.restarts.get(unit) ?? -1) + 1);
    }
    this.active.add(unit);
  }

  stop(unit) {
    if (unit in DISKS && this.mounts.get(unit) === 'disk') return this.unmount(unit);
    for (const other of this.active) if (this.setting(other, 'Requires').includes(unit)) this.stop(other);
    if (!this.active.delete(unit)) return;
    const volume = /^thermocline-attach@(.*)\.service/.exec(unit)?.[1];
    if (volume) this.detach(volume);
    if (unit !== 'thermocline.service') return;
    if ([...this.mounts.values()].includes('cache')) this.harm.push('the daemon stopped under a mount');
    this.daemon = undefined;
  }

  diskOf(volume) {
    return parse(this.text(CONFIG_FILE)).volume.find(({ name }) => name === volume).path;
  }

  detach(volume) {
    const folder = folderOf(this.diskOf(volume));
    const wasAttached = this.mounts.get(folder) === 'cache';
    if (wasAttached) this.unmount(folder);
    return wasAttached;
  }

  private actions() {
    const verbs = {
      'daemon-reload': () => (this.loaded = new Map(this.files)),
      enable: (unit) => this.enabled.add(unit),
      disable: (unit) => this.enabled.delete(unit),
      start: (unit) => this.start(unit),
      stop: (unit) => this.stop(unit),
      restart: (unit) => [this.stop(unit), this.start(unit)],
      'try-restart': (unit) => this.active.has(unit) && verbs.restart(unit),
    };
    const lose = () => this.dirty.size > 0 && this.harm.push('dirty data was destroyed');
    return {
      writeFile: (path, content) => void this.files.set(path, Buffer.from(content)),
      removeFile: (path) => void this.files.delete(path),
      systemctl: (verb, ...units) =>
        void (verb === 'daemon-reload' ? verbs[verb]() : units.map((unit) => verbs[verb](unit))),
      mountDisk: ({ mountPoint }) => this.mountDisk(mountPoint),
      unmountDisk: ({ mountPoint }) => this.unmount(mountPoint),
      holdDisk: (disk) => {
        if (!this.guarded.has(disk) && (this.mounts.has(folderOf(disk)) || this.isServed(disk))) refuse('it is busy');
        this.guarded.add(disk);
      },
      releaseDisk: (disk) => void (this.isServed(disk) ? refuse('the guard is open') : this.guarded.delete(disk)),
      applyUdevRules: (disk) => this.applyRules(disk),
      formatCache: () => void [lose(), Object.assign(this, { ssd: 'cache', hasMapping: true })],
      eraseCache: () => void [lose(), Object.assign(this, { ssd: 'blank' })],
      deleteState: () => void [lose(), Object.assign(this, { hasMapping: false })],
      reloadDaemon: () => void (this.daemon && this.readConfig()),
      detach: (volume) => this.detach(volume),
      drain: (volume) => Number(this.dirty.delete(this.diskOf(volume)) && 0),
      awaitConnections: ({ unit }) => void (this.active.has(unit) || refuse('it is down')),
    };
  }

  /** `around(name, perform)` runs each action, so that a test can break it. */
  host(around = (_name, perform) => perform()) {
    const wrapped = Object.entries(this.actions()).map(([name, action]) => [
      name,
      async (...args) =>
        around(`${name} ${args.filter((arg) => typeof arg === 'string' && !arg.includes('\n')).join(' ')}`, () => {
          const result = action(...args);
          this.write();
          return result;
        }),
    ]);
    return {
      ...Object.fromEntries(wrapped),
      readFile: (path) => this.files.get(path),
      mountedFrom: ({ mountPoint }) => this.mounts.get(mountPoint),
    };
  }

  clone() {
    const files = (map) => new Map(map);
    const { files: _files, loaded: _loaded, ...rest } = this;
    return Object.assign(new ModelMachine(), structuredClone(rest), {
      files: files(this.files),
      loaded: files(this.loaded),
    });
  }

  /** All that a user could tell apart, but for the copy of the configuration that `remove` keeps. */
  state() {
    const { enabled, ssd, hasMapping, mounts, guarded, active, daemon, harm } = this;
    const texts = (files) => Object.fromEntries([...files].map(([path, text]) => [path, text.toString('latin1')]));
    const { [`${CONFIG_FILE}.removed`]: _kept, ...files } = texts(this.files);
    const units = Object.entries(texts(this.loaded)).filter(
      ([path]) => path.startsWith(UNITS) || path === '/etc/fstab',
    );
    return { files, units: Object.fromEntries(units), enabled, ssd, hasMapping, mounts, guarded, active, daemon, harm };
  }
}
