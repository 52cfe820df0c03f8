import type { Warning } from '../../base/errors.js';
import type { VolumeConfig } from '../../config/schema.js';

/** What a volume's disk or server says of itself. */
export interface VolumeTraits {
  /** 512 or 4096. A file has no geometry, and counts as 512. */
  readonly sectorBytes: number;
  /** False for an NBD server that offers neither FLUSH nor FUA. A reconnect may change it. */
  canSync(): boolean;
  readonly canTrim: boolean;
  /** What an NBD server says of the export. */
  readonly description?: string;
}

export function durabilityWarnings({ name, readOnly, assumeDurable }: VolumeConfig, traits: VolumeTraits): Warning[] {
  if (traits.canSync() || readOnly || assumeDurable) return [];
  const message =
    `The NBD server of volume "${name}" offers neither FLUSH nor FUA, so nothing written to it can be synced: a ` +
    'power cut there may lose committed data.';
  const remedy =
    "Make it offer FLUSH (for nbd-server, `flush = true` in the export's section). If it already syncs every " +
    'write, give the volume `assume_durable = true`.';
  return [{ message, remedy }];
}

/** `shownBytes` is the size of the sectors that clients are shown, unless the configuration sets it. */
export function volumeWarnings(volume: VolumeConfig, traits: VolumeTraits, shownBytes: number): Warning[] {
  const warnings = durabilityWarnings(volume, traits);
  if (volume.sectorBytes !== undefined || shownBytes === traits.sectorBytes) return warnings;
  const message =
    `Volume "${volume.name}" has ${traits.sectorBytes}-byte sectors, but keeps the ${shownBytes}-byte sectors that ` +
    'it has been used with. Its partitions and filesystems may not work on the bare disk.';
  const remedy =
    `Once drained, reach them through \`losetup --sector-size ${shownBytes} --partscan\`. Give the volume ` +
    `\`sector_size = ${shownBytes}\` to end this warning, or ${traits.sectorBytes} if it was formatted on the bare disk.`;
  return [...warnings, { message, remedy }];
}
