import type { BlockDevice } from '../../base/io/block-device.js';
import { failedDevice } from '../../devices/failed-device.js';
import type { NbdExport } from '../../protocols/nbd/server/types.js';
import type { OpenCache } from '../setup/open-cache.js';
import type { GatedVolume } from './quiesce.js';
import { RequestGate } from './request-gate.js';

interface GatedExport extends NbdExport {
  readonly device: RequestGate;
  readonly lineage: string | undefined;
}

/** The volumes as clients see them. They stay while a reload reopens the cache. */
export class Exports {
  /** What a new client can choose. The server reads this very array. */
  readonly offered: GatedExport[] = [];
  /** This includes volumes that are offline, since their clients may still be connected. */
  private readonly known = new Map<string, GatedExport>();
  private readonly engineDevices = new Map<GatedExport, BlockDevice>();

  /** Connects the exports to an engine. Clients of a volume whose content has been changed by anyone else get errors. */
  connect({ engine, volumes, reconnectGuard }: OpenCache): void {
    const earlier = [...this.known.values()];
    this.forgetEngine();
    this.offered.length = 0;
    for (const { id, name, config } of volumes.open) {
      const [device, lineage] = [engine.volume(id), volumes.records.find(name)?.lineage];
      const [known, sectorBytes] = [this.known.get(name), volumes.sectorBytesOf(name)];
      const offer =
        known && known.lineage === lineage && known.readOnly === config.readOnly && known.sectorBytes === sectorBytes
          ? known
          : {
              name,
              lineage,
              readOnly: config.readOnly,
              device: new RequestGate(device),
              sectorBytes,
              description: reconnectGuard.advertised(name),
            };
      this.known.set(name, offer);
      this.engineDevices.set(offer, device);
      this.offered.push(offer);
    }
    for (const { name, device: gate } of earlier) {
      if (!this.offered.some(({ device }) => device === gate))
        gate.open(failedDevice(gate.sizeBytes, `volume "${name}" has gone away or been changed`));
    }
    this.release();
  }

  gatedVolumes(hasClients: (name: string) => boolean): GatedVolume[] {
    return [...this.engineDevices].map(([{ name, device: gate }, device]) => ({
      gate,
      device,
      hasClients: hasClients(name),
    }));
  }

  /** Lets held requests go on to the engine that they were held from. */
  release(): void {
    for (const [{ device: gate }, device] of this.engineDevices) gate.open(device);
  }

  forgetEngine(): void {
    this.engineDevices.clear();
  }
}
