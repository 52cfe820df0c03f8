import { Command } from 'commander';
import { type ConfigOptions, configOption } from '../input/config-option.js';

export function serveCommand(): Command {
  return new Command('serve')
    .summary('serve the cached volumes over NBD')
    .description(
      'Serves the cached volumes over NBD, in the foreground, and logs to standard output: readable lines on a ' +
        'terminal, JSON lines elsewhere. The socket ' +
        'appears once clients can connect.\n\nSIGTERM or Ctrl-C flushes and exits; dirty data stays in the cache ' +
        'until the next start or a `drain`. SIGHUP reloads the configuration.',
    )
    .addOption(configOption())
    .action(async (options: ConfigOptions) => {
      // Loading the daemon takes memory. After a restart that must not wait for pages which only the daemon can write.
      const { native } = await import('../../base/system/native.js');
      const isIoFlusher = native?.setIoFlusher() ?? false;
      const { serve } = await import('../../host/service/serve.js');
      await serve(options.config, isIoFlusher);
    });
}
