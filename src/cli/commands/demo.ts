import { basename, relative } from 'node:path';
import { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import type { Demo, Round } from '../demo/demo.js';
import { WORKLOAD } from '../demo/workload.js';
import { gauge } from '../output/gauge.js';
import { formatCount } from '../output/status-line.js';
import { print } from '../output/terminal.js';

const CACHED_ROUNDS = 8;

/** As a shell word, for the user to paste. */
function quoted(text: string): string {
  return /^[\w./:-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

function introduction({ daemon }: Demo): string {
  const { clients, pageBytes, hotShare, hotRegions, hotRegionBytes, writeShare } = WORKLOAD;
  const { config, volumes } = daemon;
  return `A ${formatSize(config.cache.sizeBytes ?? 0)} write-back cache stands before a ${formatSize(volumes[0].sizeBytes)} \
volume on a modelled 7,200 rpm disk.
${clients} clients read (${100 * (1 - writeShare)}%) and write ${formatSize(pageBytes)} pages over NBD, \
${100 * hotShare}% of them in a hot ${formatSize(hotRegions * hotRegionBytes)}.

            requests/s  speed-up  read hits`;
}

function roundLine(label: string, { requestsPerSecond, hits, misses }: Round, bare: Round): string {
  const hitRatio = hits / Math.max(1, hits + misses);
  const rate = formatCount(requestsPerSecond);
  const speedUp = `${(requestsPerSecond / bare.requestsPerSecond).toFixed(1)}x`;
  const hitText = `${gauge(hitRatio, 25)} ${Math.round(100 * hitRatio)}%`;
  return `${label.padEnd(12)}${rate.padStart(10)}${speedUp.padStart(10)}  ${hitText}`;
}

function howToConnect(demo: Demo): string {
  const script = process.argv[1];
  const command = basename(script) === 'thermocline' ? 'thermocline' : `node ${quoted(relative('.', script))}`;
  const config = `-c ${quoted(demo.daemon.config.file)}`;
  return `
Still serving the volumes "data" and "spare". In another terminal, try:

  ${command} status ${config}
  ${command} top ${config}
  nbdinfo ${quoted(demo.uri('data'))}
  fio --name=demo --ioengine=nbd --rw=randrw --bs=8k --size=16m --uri=${quoted(demo.uri('spare'))}
  curl ${demo.metricsUrl}/metrics

Ctrl-C stops the demo and removes its files.`;
}

async function demo(): Promise<void> {
  const { Demo } = await import('../demo/demo.js');
  const { withCleanup } = await import('../../base/async/cleanup.js');
  let stopping = false;
  // Not `once`: npm passes Ctrl-C on, so it arrives twice, and the second must not cut the clean-up short.
  const stopped = new Promise<void>((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
      process.on(signal, () => {
        stopping = true;
        resolve();
      });
    }
  });
  await withCleanup(async (cleanup) => {
    const running = await Demo.start(cleanup);
    print(introduction(running));
    const bare = await running.round(false);
    print(roundLine('no cache', bare, bare));
    for (let second = 1; second <= CACHED_ROUNDS && !stopping; second++) {
      print(roundLine(`cached, ${second} s`, await running.round(true), bare));
    }
    if (!stopping) print(howToConnect(running));
    await stopped;
  });
}

export function demoCommand(): Command {
  return new Command('demo')
    .summary('try it, with no root and no configuration')
    .description(
      'Serves scratch volumes behind a modelled hard disk, and shows a short workload speeding up as the cache ' +
        'warms. Keeps serving until Ctrl-C, then removes its files, which are in the temporary folder.',
    )
    .action(demo);
}
