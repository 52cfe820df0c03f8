// Any character outside ASCII may be part of a name.
const LETTER = String.raw`a-z_\u0080-\u{10ffff}`;
const NAME = `"(?:[^"]|"")*"|[${LETTER}][${LETTER}0-9$]*`;
const STRING = [
  String.raw`e'(?:[^'\\]|\\.|'')*'`,
  `(?:[bxn]|u&)?'(?:[^']|'')*'`,
  String.raw`(?<tag>\$(?:[${LETTER}][${LETTER}0-9]*)?\$).*?\k<tag>`,
].join('|');
const TYPE = String.raw`time(?:stamp)?\s+with(?:out)?\s+time\s+zone|time(?:stamp)?(?:tz)?|date|interval|numeric|decimal|uuid|jsonb?|inet|text|bool(?:ean)?`;
const TOKEN = new RegExp(
  [
    String.raw`(?<comment>--[^\n\r]*|/\*.*?\*/)`,
    // pg_stat_statements puts parameters even where the grammar allows none, or no type can be inferred.
    String.raw`(?<extract>extract\s*\(\s*(?:\$\d+|'\w+')(?=\s+from\b))`,
    String.raw`(?<count>count\s*\(\s*\$\d+\s*\))`,
    String.raw`(?:(?<type>${TYPE})(?:\s+|(?=')))?(?:(?<string>${STRING})|\$(?<parameter>\d+))`,
    `(?<refused>e?'|\\$|/\\*|u&")`,
    `(?<name>${NAME})`,
  ].join('|'),
  'gisu',
);

export interface GeneralStatement {
  readonly text: string;
  /** Every word and quoted name in it, as the server would spell it. */
  readonly names: readonly string[];
}

function spell(name: string): string {
  if (name.startsWith('"')) return name.slice(1, -1).replaceAll('""', '"');
  return name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

/**
 * The statement with parameters for its strings, and no comments: a server may log what it is sent, and a session's
 * text may hold anyone's password. Undefined if the text was cut off inside either, or may be several statements.
 */
export function generalise(original: string): GeneralStatement | undefined {
  const tokens = [...original.matchAll(TOKEN)].map(({ groups }) => groups ?? {});
  if (tokens.some(({ refused }) => refused)) return undefined;
  // Numbered afresh, because the server refuses a gap.
  const numbers = new Map<string | number, number>();
  let index = 0;
  const replaced = original.replace(TOKEN, (token) => {
    const { comment, extract, count, type, string, parameter } = tokens[index++];
    if (comment) return ' ';
    if (extract) return 'extract(epoch';
    if (count) return 'count(*)';
    if (!string && !parameter) return token;
    const key = parameter ?? index;
    if (!numbers.has(key)) numbers.set(key, numbers.size + 1);
    return ` $${numbers.get(key)}${type ? `::${type}` : ''} `;
  });
  const text = replaced.trimEnd().replace(/;$/, '');
  // Even one within a quoted name, so that no difference from the server's own reading can let a second statement by.
  if (text.includes(';')) return undefined;
  return { text, names: [...new Set(tokens.flatMap(({ name }) => (name ? spell(name) : [])))] };
}
