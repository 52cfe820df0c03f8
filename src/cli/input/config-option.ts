import { type Command, Option } from 'commander';
import type { Config } from '../../config/schema.js';
import { note } from '../output/status-line.js';

export interface ConfigOptions {
  readonly config: string;
}

/** `-c FILE`, for every command that works on a cache. */
export function configOption(): Option {
  return new Option('-c, --config <file>', 'the configuration file')
    .env('THERMOCLINE_CONFIG')
    .default('/etc/thermocline/thermocline.toml');
}

/** Whether the user named a configuration, with -c or THERMOCLINE_CONFIG. */
export function namesConfig(command: Command): boolean {
  return command.getOptionValueSource('config') !== 'default';
}

export function warnOf({ warnings }: Pick<Config, 'warnings'>): void {
  for (const { message, remedy } of warnings) note(`warning: ${message} ${remedy}`);
}

export async function readConfig(options: ConfigOptions): Promise<Config> {
  const { loadConfig } = await import('../../config/load.js');
  const config = loadConfig(options.config);
  warnOf(config);
  return config;
}
