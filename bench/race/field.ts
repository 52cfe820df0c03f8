import { MODES } from './contender.js';
import type { Database } from './database.js';
import { bareDisk, bcache, dmCache, tunedBcache, tunedDmCache } from './kernel-caches.js';
import type { Entrant } from './lane.js';
import { mariadb } from './mariadb.js';
import { postgres } from './postgres.js';
import { plainThermocline, thermocline } from './thermocline.js';

export const DATABASES = [postgres, mariadb];
export const PEERS = [bcache, tunedBcache, dmCache, tunedDmCache];
export const OURS = [thermocline, plainThermocline];

/** In this order, each heat of three has one cache of each kind. The bare disk has no mode, and runs once. */
const ENTRANTS: Entrant[] = [
  ...MODES.flatMap((mode) =>
    [bcache, dmCache, thermocline, tunedBcache, tunedDmCache, plainThermocline].map((contender) => ({
      contender,
      mode,
    })),
  ),
  { contender: bareDisk, mode: 'write-through' },
];

export function nameOf(database: Database, { mode, contender }: Entrant): string {
  return `${database.title} ${mode} ${contender.name}`;
}

/** Heats of about `lanes`. One left over joins a heat, which is quicker than giving it its own. */
export function heatsOf(database: Database, only: RegExp, lanes: number): Entrant[][] {
  const chosen = ENTRANTS.filter((entrant) => only.test(nameOf(database, entrant)));
  const count = Math.min(chosen.length, Math.max(1, Math.round(chosen.length / lanes)));
  const startOf = (heat: number): number => Math.floor((heat * chosen.length) / count);
  return Array.from({ length: count }, (_, heat) => chosen.slice(startOf(heat), startOf(heat + 1)));
}
