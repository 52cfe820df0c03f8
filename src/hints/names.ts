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

/** A name's parts, without their quotes. */
export function splitName(name: string): string[] {
  return partsOf(name).map(({ text }) => text);
}

export function lastPartOf(name: string): string {
  return splitName(name).at(-1) ?? '';
}

type TextTest = (text: string) => boolean;
/** Takes the result of `splitName`, so that a name is split once for any number of tests. */
export type NameTest = (parts: readonly string[]) => boolean;

/** `*` stands for any text. Greedy left-to-right matching is exact for that, and never backtracks. */
export function wildcardTest(pattern: string): TextTest {
  const [head, ...pieces] = pattern.split('*');
  const tail = pieces.pop();
  if (tail === undefined) return (text) => text === head;
  return (text) => {
    if (!text.startsWith(head)) return false;
    let position = head.length;
    for (const piece of pieces) {
      const found = text.indexOf(piece, position);
      if (found < 0) return false;
      position = found + piece.length;
    }
    return text.length - tail.length >= position && text.endsWith(tail);
  };
}

function exactTest(wanted: string): TextTest {
  return (text) => text === wanted;
}

function inAnyCase(testOf: (wanted: string) => TextTest): (wanted: string) => TextTest {
  return (wanted) => {
    const test = testOf(wanted.toLowerCase());
    return (text) => test(text.toLowerCase());
  };
}

function suffixTest(typed: string, testOfUnquoted: (wanted: string) => TextTest): NameTest {
  const tests = partsOf(typed).map(({ text, quoted }) => (quoted ? exactTest(text) : testOfUnquoted(text)));
  const whole = typed.normalize();
  return (parts) => {
    const skipped = parts.length - tests.length;
    // A shell strips one layer of quotes, so a table's own name is taken as it stands too.
    return parts.at(-1) === whole || (skipped >= 0 && tests.every((test, index) => test(parts[skipped + index])));
  };
}

/** Unquoted parts match in any letter case, and may hold `*`. */
export function patternTest(pattern: string): NameTest {
  return suffixTest(pattern, inAnyCase(wildcardTest));
}

/** Whether a person may mean a name by `typed`. */
export function nameTest(typed: string): NameTest {
  return suffixTest(typed, inAnyCase(exactTest));
}

/** The names that fit `typed` best: another letter case counts only if none has the same. */
export function namesMeant(typed: string, names: readonly string[]): string[] {
  if (names.includes(typed)) return [typed];
  const passing = (test: NameTest): string[] => names.filter((name) => test(splitName(name)));
  const exact = passing(suffixTest(typed, exactTest));
  return exact.length > 0 ? exact : passing(nameTest(typed));
}
