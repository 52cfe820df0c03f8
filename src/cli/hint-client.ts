import type { HintClient } from '../hints/client.js';
import { type ConfigOptions, readConfig } from './input/config-option.js';

export async function hintClient(options: ConfigOptions): Promise<HintClient> {
  const { HintClient } = await import('../hints/client.js');
  return new HintClient((await readConfig(options)).stateDir);
}
