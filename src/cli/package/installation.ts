import { existsSync, readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { loadConfig } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import type { HostStatus } from '../../host/status/host-status.js';
import { readStatus } from '../commands/status.js';

export const CONFIG_FILE = 'etc/thermocline/thermocline.toml';
export const LOCAL_UNITS = 'etc/systemd/system';

/** The status of the cache that the units serve, or why it cannot be had. */
export type Installation =
  { readonly status: HostStatus } | { readonly status?: undefined; readonly config?: Config; readonly failure: string };

/** Undefined on a host that has no configuration. */
export async function inspectInstallation(root: string): Promise<Installation | undefined> {
  const file = join(root, CONFIG_FILE);
  if (!existsSync(file)) return undefined;
  let config: Config | undefined;
  try {
    config = loadConfig(file);
    return { status: await readStatus(config) };
  } catch (error) {
    return { config, failure: messageOf(error) };
  }
}

/** The links that `systemctl enable` made for our units. */
export function enablementLinks(root: string): string[] {
  const folder = join(root, LOCAL_UNITS);
  if (!existsSync(folder)) return [];
  return readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.isDirectory() && /\.(wants|requires)$/.test(entry.name))
    .flatMap(({ name }) => readdirSync(join(folder, name)).map((link) => join(folder, name, link)))
    .filter((link) => basename(link).startsWith('thermocline'));
}
