import { loadConfig } from '../config/load.js';
import type { Host } from '../host/adoption/host.js';
import { claimHost } from '../host/adoption/preconditions.js';
import type { Observer } from '../host/adoption/procedure.js';
import { type AdoptionRecord, CONFIG_FILE, parseRecord, RECORD_FILE } from '../host/adoption/record.js';
import { systemHost } from '../host/adoption/system-host.js';
import { print } from './output/terminal.js';
import { perform } from './perform.js';

/** The start of `adopt` and `remove`. */
export async function openHost(): Promise<{ host: Host; record: AdoptionRecord }> {
  await claimHost();
  const host = systemHost(async (volume) => (await perform(loadConfig(CONFIG_FILE), 'drain', { volume })).dirty_bytes);
  return { host, record: parseRecord(host.readFile(RECORD_FILE)) };
}

/** From here on, Ctrl-C turns the command back, and a lost terminal does not leave the database down. */
export function beginChanges(): Observer {
  const interruption = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interruption.abort());
  process.on('SIGHUP', () => {});
  for (const stream of [process.stdout, process.stderr]) stream.removeAllListeners('error').on('error', () => {});
  process.chdir('/');
  const seconds = (ms: number): string => `${(ms / 1000).toFixed(1)} s`;
  return {
    signal: interruption.signal,
    announce: (title) => print(`- ${title}`),
    reportOutage: (totalMs, changeoverMs) =>
      print(
        `  It was down for ${seconds(totalMs)}: ${seconds(totalMs - changeoverMs)} to stop and start, and ${seconds(changeoverMs)} between.`,
      ),
  };
}
