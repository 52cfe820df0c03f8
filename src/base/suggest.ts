function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let line = 0; line < from.length; line++) {
    const next = [line + 1];
    for (let column = 0; column < to.length; column++) {
      next.push(Math.min(next[column] + 1, row[column + 1] + 1, row[column] + (from[line] === to[column] ? 0 : 1)));
    }
    row = next;
  }
  return row[to.length];
}

/** The name that `word` spells, however it is capitalised or hyphenated: bcache's users write "writeback". */
export function spelled<Name extends string>(word: string, names: readonly Name[]): Name | undefined {
  const plain = (text: string): string => text.toLowerCase().replace(/[-_\s]/g, '');
  return names.find((name) => plain(name) === plain(word));
}

const LONGEST_NAME = 64;

/** The name that a mistyped word most likely stands for, if any is near. */
export function closest(word: string, names: readonly string[]): string | undefined {
  const typed = word.toLowerCase().slice(0, LONGEST_NAME);
  const [nearest] = names
    .map((name) => ({ name, distance: editDistance(typed, name.toLowerCase()) }))
    .sort((a, b) => a.distance - b.distance);
  if (nearest && nearest.distance <= Math.max(2, typed.length / 3)) return nearest.name;
  return names.find((name) => typed.length > 2 && (name.includes(typed) || typed.includes(name)));
}
