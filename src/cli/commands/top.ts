import { setTimeout as sleep } from 'node:timers/promises';
import { Command, InvalidArgumentError } from 'commander';
import { UserError } from '../../base/errors.js';
import { parseDurationMs } from '../../base/units.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import type { Screen } from '../output/full-screen.js';
import { print, printable, wrap } from '../output/terminal.js';

interface TopOptions extends ConfigOptions {
  readonly interval?: number;
  readonly once?: boolean;
}

const DEFAULT_INTERVAL_MS = 1000;

function parseIntervalMs(text: string): number {
  const intervalMs = parseDurationMs(text) ?? Number(text) * 1000;
  if (intervalMs >= 100 && intervalMs <= 3_600_000) return intervalMs;
  throw new InvalidArgumentError('Give a time from 100ms to 1h, such as 5s.');
}

async function top(options: TopOptions): Promise<void> {
  const { ControlClient } = await import('../../protocols/control/client.js');
  const { activityBetween } = await import('../top/activity.js');
  const { sameRun, takeSample } = await import('../top/sample.js');
  const { withFullScreen } = await import('../output/full-screen.js');
  const { topLines } = await import('../top/screen.js');
  const client = new ControlClient((await readConfig(options)).stateDir);
  const intervalMs = options.interval ?? DEFAULT_INTERVAL_MS;
  let before = await takeSample(client);

  async function nextScreen(signal?: AbortSignal): Promise<Screen> {
    await sleep(intervalMs, undefined, { signal });
    const after = await takeSample(client, signal);
    const activity = activityBetween(sameRun(before, after) ? before : after, after);
    before = after;
    return (columns) => topLines(activity, columns);
  }

  if (options.once || !process.stdout.isTTY) {
    const screen = await nextScreen();
    return print(screen(process.stdout.columns || Number.POSITIVE_INFINITY).join('\n'));
  }
  await withFullScreen(async (draw, quit) => {
    const first = activityBetween(before, before);
    draw((columns) => topLines(first, columns));
    while (!quit.aborted) {
      try {
        draw(await nextScreen(quit));
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        draw((columns) => [...wrap(printable(error.problem), columns).split('\n'), 'Waiting for it.']);
      }
    }
  });
}

export function topCommand(): Command {
  return new Command('top')
    .summary('watch a running daemon')
    .description('Shows hit ratio, latency, dirty data, disk load and the busiest tables, live. Press q to quit.')
    .addOption(configOption())
    .option('--interval <time>', 'the time between updates (default: 1s)', parseIntervalMs)
    .option('--once', 'print one interval and exit, as when the output is not a terminal')
    .action(top);
}
