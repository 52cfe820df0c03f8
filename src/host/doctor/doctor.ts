import { existsSync } from 'node:fs';
import { formatSize } from '../../base/units.js';
import { geometryFor, HEADER_BYTES } from '../../config/geometry.js';
import { loadConfig, volumeNamed } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import { BLOCK_SIZES } from '../../config/schema.js';
import { mappingPath } from '../../daemon/state/mapping-file.js';
import { checkSqliteLoads } from '../../daemon/state/state-lock.js';
import type { StatusReport } from '../../daemon/status/status-report.js';
import { openDevice } from '../../devices/local/open-device.js';
import type { Geometry } from '../../mapping/store.js';
import { describePlacement } from '../status/attachments.js';
import type { HostStatus } from '../status/host-status.js';
import { checkChecksums } from './database-checks.js';
import { type Finding, ok, problem, runCheck, type Verdict, warning } from './finding.js';
import { checkAddon, checkAttaching, checkListeners, checkRoomInMemory } from './host-checks.js';
import { checkBareDisk, checkCache, checkDevicesUnused, checkStateFolder, checkVolume } from './storage-checks.js';
import { checkUnitPaths } from './unit-checks.js';

function* judgeStatus({
  state,
  pid,
  alarms,
  warnings,
  volumes,
  dirty_blocks,
  block_bytes,
}: HostStatus): Generator<Verdict> {
  if (state !== 'stopped') {
    yield ok(`${state === 'serving' ? 'It is serving' : 'A command is working on the cache'} (pid ${pid}).`);
  } else if (dirty_blocks === 0) {
    yield ok('It is stopped, with no dirty data.');
  } else {
    yield warning(
      `It is stopped, and the volumes lack ${formatSize(dirty_blocks * block_bytes)} of writes.`,
      'Start it, or run `thermocline drain` before you use a volume directly.',
    );
  }
  for (const { message, remedy } of alarms) {
    yield problem(message, remedy ?? 'Run `thermocline status` and follow docs/recovery.md.');
  }
  for (const { message, remedy } of warnings) yield warning(message, remedy);
  for (const volume of volumes) {
    const isUnserved = alarms.some((alarm) => alarm.kind === 'not_served' && alarm.volume === volume.name);
    if (!isUnserved) yield ok(`Volume "${volume.name}" is ${describePlacement(volume)}.`);
  }
}

/** What the cache has, or what `init` would give it. Undefined if the cache's check will say why not. */
async function geometryOf({ cache }: Config, status?: StatusReport): Promise<Geometry | undefined> {
  if (status) return { blockBytes: status.block_bytes, slots: status.capacity_blocks, dataOffsetBytes: HEADER_BYTES };
  if (cache.sizeBytes) return geometryFor(cache.sizeBytes, cache.blockBytes);
  const device = await openDevice(cache.path, { readOnly: true }).catch(() => undefined);
  await device?.close();
  return device && device.sizeBytes > HEADER_BYTES ? geometryFor(device.sizeBytes, cache.blockBytes) : undefined;
}

/** Checks a configuration and its host, with the daemon running or not. It changes no device and no mapping. */
export async function examine(file: string, readStatus: (config: Config) => Promise<HostStatus>): Promise<Finding[]> {
  let config: Config | undefined;
  let status: HostStatus | undefined;

  function* checkConfig(): Generator<Verdict> {
    config = loadConfig(file);
    yield ok(`${config.file} is valid.`);
    for (const { message, remedy } of config.warnings) yield warning(message, remedy);
  }

  async function* checkDaemon(valid: Config): AsyncGenerator<Verdict> {
    if (existsSync(mappingPath(valid))) {
      status = await readStatus(valid);
      yield* judgeStatus(status);
      // A daemon from before an upgrade still answers, though the next one could not start.
      checkSqliteLoads();
    } else if (valid.cache.ephemeral) {
      yield ok('The cache is ephemeral, and is set up when the daemon starts.');
    } else {
      yield warning(
        `There is no mapping in ${valid.stateDir}.`,
        'If the cache is new, run `thermocline init`. If not, check state_dir and that its disk is mounted.',
      );
    }
  }

  const findings = await runCheck('configuration', checkConfig());
  const add = async (...check: Parameters<typeof runCheck>): Promise<void> => {
    // The daemon's check may have met the same fault.
    const isNew = ({ level, message }: Finding): boolean =>
      level !== 'problem' ||
      !findings.some((earlier) => earlier.subject === 'daemon' && message.startsWith(earlier.message));
    findings.push(...(await runCheck(...check)).filter(isNew));
  };
  if (config) {
    await add('daemon', checkDaemon(config));
    const isRunning = status !== undefined && status.state !== 'stopped';
    const geometry = await geometryOf(config, status);
    await add('cache', checkCache(config));
    await add('state folder', checkStateFolder(config, geometry?.slots ?? 0));
    for (const volume of config.volumes) {
      await add(`volume ${volume.name}`, checkVolume(config, volume, geometry?.blockBytes ?? BLOCK_SIZES[0], status));
      await add(`volume ${volume.name}`, checkBareDisk(config, volume));
    }
    await add('devices', checkDevicesUnused(config));
    if (geometry) await add('memory', checkRoomInMemory(config, geometry, isRunning));
    await add('network', checkListeners(config, isRunning));
    await add('systemd', checkUnitPaths(config));
    await add('checksums', checkChecksums(config, status));
  }
  await add('addon', checkAddon());
  await add('attaching', checkAttaching());
  return findings;
}

/** The checks that can be made for a volume that is still mounted, with a configuration that is not yet written. */
export async function examineDraft(
  config: Config,
  volume: string,
  geometry: Geometry,
  isCacheNew: boolean,
): Promise<Finding[]> {
  const checks = {
    disk: checkVolume(config, volumeNamed(config.volumes, volume), geometry.blockBytes),
    addon: checkAddon(),
    ...(isCacheNew && {
      cache: checkCache(config),
      'state folder': checkStateFolder(config, geometry.slots),
      memory: checkRoomInMemory(config, geometry, false),
      systemd: checkUnitPaths(config, problem),
    }),
  };
  const findings: Finding[] = [];
  for (const [subject, check] of Object.entries(checks)) findings.push(...(await runCheck(subject, check)));
  return findings;
}
