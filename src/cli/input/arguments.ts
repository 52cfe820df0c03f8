import { InvalidArgumentError } from 'commander';
import { spelled } from '../../base/suggest.js';
import { parseDurationMs, parseSize } from '../../base/units.js';

export function sizeOrZeroArgument(text: string): number {
  const bytes = parseSize(text);
  if (bytes === undefined) throw new InvalidArgumentError('Write a size, such as 512MiB or 10GiB.');
  return bytes;
}

export function sizeArgument(text: string): number {
  const bytes = sizeOrZeroArgument(text);
  if (bytes === 0) throw new InvalidArgumentError('Write a size above zero.');
  return bytes;
}

/** In milliseconds. */
export function durationArgument(text: string): number {
  const durationMs = parseDurationMs(text);
  if (!durationMs) throw new InvalidArgumentError('Write a time with its unit, such as 90s, 10min or 2h.');
  return durationMs;
}

/** One of `choices`, spelled as freely as in the configuration file. Shell completion reads them back. */
export function choiceArgument<T extends string>(choices: readonly T[]): (text: string) => T {
  const parse = (text: string): T => {
    const choice = spelled(text, choices);
    if (choice === undefined) throw new InvalidArgumentError(`Choose from: ${choices.join(', ')}.`);
    return choice;
  };
  return Object.assign(parse, { choices });
}

/** Values with commas between them. Repeating the option adds to the list. */
export function listArgument<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => {
    const items = text.split(',').filter((item) => item.trim() !== '');
    if (items.length === 0) throw new InvalidArgumentError('Give at least one value.');
    return [...earlier, ...items.map((item) => parse(item.trim()))];
  };
}
