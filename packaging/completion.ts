import type { Argument, Command, Option } from 'commander';
import { fillTemplate } from './tools.js';

/** What completion.bash offers for a value: some words, or one of the sources that it knows by a name with a colon. */
function candidatesFor(placeholder: string, { argChoices, parseArg }: Option | Argument): string {
  const choices = argChoices ?? (parseArg as { choices?: string[] } | undefined)?.choices;
  if (choices) return choices.join(' ');
  if (placeholder === 'volume') return ':volumes';
  if (/folder|dir/.test(placeholder)) return ':folders';
  return /file|path|device|disk|ssd|trace/.test(placeholder) ? ':files' : '';
}

function quote(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

/** Rows of one table. Under a command's words are its arguments, with " -" its options, and with an option its values. */
function rowsOf(command: Command, parents: readonly string[]): [key: string, candidates: string][] {
  const words = [...parents, command.name()];
  const key = words.join(' ');
  const options = command.createHelp().visibleOptions(command);
  const [argument] = command.registeredArguments;
  const positional = argument
    ? candidatesFor(argument.name().toLowerCase(), argument)
    : command.commands.map((inner) => inner.name()).join(' ');
  return [
    [key, positional],
    [`${key} -`, options.map(({ long, short }) => long ?? short).join(' ')],
    ...options
      .filter(({ required }) => required)
      .flatMap((option) => {
        const candidates = candidatesFor(option.flags.split('<')[1].toLowerCase(), option);
        return [option.short, option.long].flatMap((flag): [string, string][] =>
          flag ? [[`${key} ${flag}`, candidates]] : [],
        );
      }),
    ...command.commands.flatMap((inner) => rowsOf(inner, words)),
  ];
}

export function bashCompletion(program: Command): string {
  const rows = rowsOf(program, []).map(([key, candidates]) => `    [${quote(key)}]=${quote(candidates)}`);
  return fillTemplate('completion.bash', { TABLE: rows.join('\n') });
}
