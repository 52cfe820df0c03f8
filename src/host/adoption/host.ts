import type { Adoption, CacheFacts, Server } from './record.js';

/** What `adopt` and `remove` do to a machine. Every action may be repeated. The tests put a model in its place. */
export interface Host {
  readFile(path: string): Buffer | undefined;
  /** It is durable on return, and a power cut leaves the old content or the new. */
  writeFile(path: string, content: string | Buffer): Promise<void>;
  /** It is durable on return. A folder that this leaves empty goes too, if it is a drop-in's or Thermocline's. */
  removeFile(path: string): Promise<void>;
  systemctl(
    verb: 'daemon-reload' | 'enable' | 'disable' | 'start' | 'stop' | 'restart' | 'try-restart',
    ...units: string[]
  ): Promise<void>;

  mountedFrom(adoption: Adoption): 'disk' | 'cache' | undefined;
  mountDisk(adoption: Adoption): Promise<void>;
  unmountDisk(adoption: Adoption): Promise<void>;
  /** Puts the guard on a disk until the next boot. */
  holdDisk(disk: string): Promise<void>;
  releaseDisk(disk: string): Promise<void>;
  applyUdevRules(disk: string): Promise<void>;

  /** Formats the cache that this configuration names. It does not touch the volumes, which are still mounted. */
  formatCache(configText: string): Promise<void>;
  eraseCache(cache: CacheFacts): Promise<void>;
  deleteState(cache: CacheFacts): Promise<void>;
  /** Does nothing if no daemon is running. */
  reloadDaemon(): Promise<void>;
  /** Returns whether the volume was attached. */
  detach(volume: string): Promise<boolean>;
  /** Returns how many bytes are dirty afterwards. */
  drain(volume: string): Promise<number>;
  awaitConnections(server: Server): Promise<void>;
}
