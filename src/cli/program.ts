import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { codeOf, messageOf, UserError } from '../base/errors.js';
import { packagePath } from '../base/files/package-path.js';
import { printable } from './output/terminal.js';

/** Under the headings, and in the order, that `--help` shows. */
const COMMANDS: Record<string, Record<string, () => Promise<Command>>> = {
  'Set up and run:': {
    demo: async () => (await import('./commands/demo.js')).demoCommand(),
    adopt: async () => (await import('./commands/adopt.js')).adoptCommand(),
    remove: async () => (await import('./commands/remove.js')).removeCommand(),
    init: async () => (await import('./commands/init.js')).initCommand(),
    doctor: async () => (await import('./commands/doctor.js')).doctorCommand(),
    serve: async () => (await import('./commands/serve.js')).serveCommand(),
    attach: async () => (await import('./commands/attach.js')).attachCommand(),
    detach: async () => (await import('./commands/detach.js')).detachCommand(),
    reload: async () => (await import('./commands/reload.js')).reloadCommand(),
    drain: async () => (await import('./commands/drain.js')).drainCommand(),
    freeze: async () => (await import('./commands/freeze.js')).freezeCommand(),
  },
  'Watch:': {
    status: async () => (await import('./commands/status.js')).statusCommand(),
    top: async () => (await import('./commands/top.js')).topCommand(),
    objects: async () => (await import('./commands/objects.js')).objectsCommand(),
  },
  'Guide the cache:': {
    agent: async () => (await import('./commands/agent.js')).agentCommand(),
    pin: async () => (await import('./commands/pin.js')).pinCommand(),
    unpin: async () => (await import('./commands/unpin.js')).unpinCommand(),
    warm: async () => (await import('./commands/warm.js')).warmCommand(),
  },
  'Check and recover:': {
    scrub: async () => (await import('./commands/scrub.js')).scrubCommand(),
    verify: async () => (await import('./commands/verify.js')).verifyCommand(),
    scan: async () => (await import('./commands/scan.js')).scanCommand(),
    filter: async () => (await import('./commands/filter.js')).filterCommand(),
    lost: async () => (await import('./commands/lost.js')).lostCommand(),
    discard: async () => (await import('./commands/discard.js')).discardCommand(),
    accept: async () => (await import('./commands/accept.js')).acceptCommand(),
  },
  'Plan:': {
    trace: async () => (await import('./commands/trace.js')).traceCommand(),
    simulate: async () => (await import('./commands/simulate.js')).simulateCommand(),
    advise: async () => (await import('./commands/advise.js')).adviseCommand(),
    calibrate: async () => (await import('./commands/calibrate.js')).calibrateCommand(),
  },
};

/** Loads only the command that `word` names, or all of them if it names none. */
export async function createProgram(word: string): Promise<Command> {
  const { version, description } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  const program = new Command('thermocline')
    .description(description)
    .version(version)
    .showHelpAfterError('Add --help to see what this command takes.');
  const isCommand = Object.values(COMMANDS).some((commands) => Object.hasOwn(commands, word));
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    for (const [name, load] of Object.entries(commands)) {
      if (isCommand && name !== word) continue;
      const command = await load();
      for (const heir of [command, ...command.commands]) heir.copyInheritedSettings(program);
      program.addCommand(command.helpGroup(heading));
    }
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
    const program = await createProgram(argv[2]);
    await program.parseAsync(argv);
  } catch (error) {
    process.stderr.write(`thermocline: ${printable(describeFailure(error))}\n`, () => process.exit(1));
  }
}
