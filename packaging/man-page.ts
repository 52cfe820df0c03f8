import type { Command } from 'commander';
import { type Release, SUMMARY } from './release.js';
import { fillTemplate } from './tools.js';

/** Makes text safe for roff, which reads a backslash anywhere, and a dot or a quote at a line's start. */
function escapeRoff(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replace(/[^\0-\x7f]/gu, (symbol) => `\\[u${symbol.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}]`)
    .replace(/^[.']/gm, '\\&$&')
    .replace(/`([^`\n]+)`/g, '\\fB$1\\fR');
}

/** Commander has no getter for what `addHelpText` adds, so this takes it from the printed help. */
function textAfterHelp(command: Command): string {
  let printed = '';
  const output = command.configureOutput();
  command.configureOutput({ writeOut: (text) => (printed += text) }).outputHelp();
  command.configureOutput(output);
  return printed.slice(command.helpInformation().length).replace(/^\n+|\s+$/g, '');
}

function commandSection(command: Command, parents: readonly string[]): string[] {
  const words = [...parents, command.name()];
  if (command.commands.length > 0) return command.commands.flatMap((inner) => commandSection(inner, words));
  const help = command.createHelp();
  const entry = (term: string, meaning: string): string[] => [
    '.TP',
    `\\fB${escapeRoff(term)}\\fR`,
    escapeRoff(meaning),
  ];
  const after = textAfterHelp(command);
  return [
    `.SS ${escapeRoff([...words, command.usage()].join(' '))}`,
    escapeRoff(command.description()),
    ...help.visibleArguments(command).flatMap((one) => entry(one.name(), help.argumentDescription(one))),
    ...help
      .visibleOptions(command)
      .filter(({ long }) => long !== '--config' && long !== '--help')
      .flatMap((option) => entry(option.flags, help.optionDescription(option))),
    ...(after ? ['.PP', '.nf', escapeRoff(after), '.fi'] : []),
  ];
}

/** thermocline(8), with a section for each group of commands that `--help` shows. */
export function manPage(program: Command, { version, date }: Pick<Release, 'version' | 'date'>): string {
  const groups = new Set(program.commands.map((command) => command.helpGroup()));
  const sections = [...groups].flatMap((group) => [
    `.SH ${group.replace(/:$/, '').toUpperCase()}`,
    ...program.commands.filter((one) => one.helpGroup() === group).flatMap((one) => commandSection(one, [])),
  ]);
  return fillTemplate('thermocline.8', {
    DATE: date.toISOString().slice(0, 10),
    VERSION: version,
    SUMMARY,
    COMMANDS: sections.join('\n'),
  });
}
