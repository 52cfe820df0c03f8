/**
 * An object's name is its parts joined by dots, as in SQL: `shop.public.orders`, `shop.public."Order ""Items"""`.
 * People may leave out leading parts, and quote with either PostgreSQL's or MySQL's marks.
 */
interface Part {
  readonly text: string;
  readonly quoted: boolean;
}

const PART = /(?:"((?:[^"]|"")+)"|`((?:[^`]|``)+)`|([^.]+))(?:\.(?!$)|$)/suy;

export function qualifiedName(...parts: string[]): string {
  return parts.map((part) => (/^[\p{L}\p{N}_$]+$/u.test(part) ? part : `"${part.replaceAll('"', '""')}"`)).join('.');
}

/** Text that is not a dotted name is one part. */
function partsOf(name: string): Part[] {
  const text = name.normalize();
  const parts: Part[] = [];
  for (PART.lastIndex = 0; PART.lastIndex < text.length; ) {
    const match = PART.exec(text);
    if (!match) return [{ text, quoted: false }];
    const [, doubleQuoted, backQuoted, bare] = match;
    parts.push({
      text: bare ?? doubleQuoted?.replaceAll('""', '"') ?? backQuoted.replaceAll('``', '`'),
      quoted: !bare,
    });
  }
  return parts;
}

export function lastPartOf(name: string): string {
  return partsOf(name).at(-1)?.text ?? '';
}

/** `*` stands for any text. Greedy left-to-right matching is exact for that, and never backtracks. */
export function matchesWildcards(pattern: string, text: string): boolean {
  const [head, ...pieces] = pattern.split('*');
  const tail = pieces.pop();
  if (tail === undefined) return text === head;
  if (!text.startsWith(head)) return false;
  let position = head.length;
  for (const piece of pieces) {
    const found = text.indexOf(piece, position);
    if (found < 0) return false;
    position = found + piece.length;
  }
  return text.length - tail.length >= position && text.endsWith(tail);
}

function matcherOf(typed: string, matchesBare: (bare: string, part: string) => boolean): (name: string) => boolean {
  const wanted = partsOf(typed);
  const whole = typed.normalize();
  return (name) => {
    const parts = partsOf(name).map(({ text }) => text);
    const skipped = parts.length - wanted.length;
    // A shell strips one layer of quotes, so a table's own name is taken as it stands too.
    if (parts.at(-1) === whole) return true;
    return (
      skipped >= 0 &&
      wanted.every(({ text, quoted }, index) =>
        quoted ? text === parts[skipped + index] : matchesBare(text, parts[skipped + index]),
      )
    );
  };
}

/** Unquoted parts match in any letter case, and may hold `*`. */
export function patternMatcher(pattern: string): (name: string) => boolean {
  return matcherOf(pattern, (bare, part) => matchesWildcards(bare.toLowerCase(), part.toLowerCase()));
}

/** Whether a person may mean a name by `typed`. */
export function nameMatcher(typed: string): (name: string) => boolean {
  return matcherOf(typed, (bare, part) => bare.toLowerCase() === part.toLowerCase());
}

/** The names that fit `typed` best: another letter case counts only if none has the same. */
export function namesMeant(typed: string, names: readonly string[]): string[] {
  if (names.includes(typed)) return [typed];
  const exact = names.filter(matcherOf(typed, (bare, part) => bare === part));
  return exact.length > 0 ? exact : names.filter(nameMatcher(typed));
}
