import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { codeOf, messageOf, UserError } from '../base/errors.js';
import { packagePath } from '../base/package-path.js';
import { acceptCommand } from './accept.js';
import { adviseCommand } from './advise.js';
import { agentCommand } from './agent.js';
import { attachCommand } from './attach.js';
import { calibrateCommand } from './calibrate.js';
import { demoCommand } from './demo.js';
import { detachCommand } from './detach.js';
import { discardCommand } from './discard.js';
import { doctorCommand } from './doctor.js';
import { drainCommand } from './drain.js';
import { initCommand } from './init.js';
import { lostCommand } from './lost.js';
import { objectsCommand } from './objects.js';
import { pinCommand } from './pin.js';
import { reloadCommand } from './reload.js';
import { scrubCommand } from './scrub.js';
import { serveCommand } from './serve.js';
import { simulateCommand } from './simulate.js';
import { statusCommand } from './status.js';
import { printable } from './terminal.js';
import { topCommand } from './top.js';
import { traceCommand } from './trace.js';
import { unpinCommand } from './unpin.js';
import { warmCommand } from './warm.js';

/** Under the headings, and in the order, that `--help` shows. */
const COMMANDS: Record<string, (() => Command)[]> = {
  'Set up and run:': [
    demoCommand,
    initCommand,
    doctorCommand,
    serveCommand,
    attachCommand,
    detachCommand,
    reloadCommand,
    drainCommand,
  ],
  'Watch:': [statusCommand, topCommand, objectsCommand],
  'Guide the cache:': [agentCommand, pinCommand, unpinCommand, warmCommand],
  'Check and recover:': [scrubCommand, lostCommand, discardCommand, acceptCommand],
  'Plan:': [traceCommand, simulateCommand, adviseCommand, calibrateCommand],
};

function createProgram(): Command {
  const { version, description } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  const program = new Command('thermocline')
    .description(description)
    .version(version)
    .showHelpAfterError('Add --help to see what this command takes.');
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    for (const create of commands) program.addCommand(create().copyInheritedSettings(program).helpGroup(heading));
  }
  return program;
}

/** A mistake of the user's or a refusal by the system needs no stack trace; a bug does. */
function describeFailure(error: unknown): string {
  const expected = error instanceof UserError || /^(E[A-Z]+$|SQLITE_)/.test(codeOf(error) ?? '');
  return expected || !(error instanceof Error) ? messageOf(error) : (error.stack ?? error.message);
}

export async function run(argv: readonly string[]): Promise<void> {
  // A reader that goes away, such as `head`, must not kill a command halfway.
  process.stdout.on('error', (error) => {
    if (codeOf(error) !== 'EPIPE') throw error;
  });
  try {
    await createProgram().parseAsync(argv);
  } catch (error) {
    process.stderr.write(`thermocline: ${printable(describeFailure(error))}\n`, () => process.exit(1));
  }
}
