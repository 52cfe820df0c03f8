import { Option } from 'commander';
import type { ControlClient } from '../../protocols/control/client.js';
import { type ConfigOptions, readConfig } from './config-option.js';

export interface StateDirOptions extends ConfigOptions {
  readonly stateDir?: string;
}

/** For a command that may run on another host, which has no configuration file. */
export function stateDirOption(): Option {
  return new Option(
    '--state-dir <folder>',
    'in place of a configuration: the folder that holds a forwarded control.sock',
  );
}

export async function controlClient(options: StateDirOptions): Promise<ControlClient> {
  const { ControlClient } = await import('../../protocols/control/client.js');
  return new ControlClient(options.stateDir ?? (await readConfig(options)).stateDir);
}
