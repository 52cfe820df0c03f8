const NAME = String.raw`[\p{L}_][\p{L}\p{N}_$]*`;
const STRING = [
  String.raw`e'(?:[^'\\]|\\.|'')*'`,
  `(?:[bxn]|u&)?'(?:[^']|'')*'`,
  String.raw`(?<tag>\$(?:[\p{L}_][\p{L}\p{N}_]*)?\$).*?\k<tag>`,
].join('|');
const TOKEN = new RegExp(
  [
    String.raw`(?<comment>--[^\n]*|/\*.*?\*/)`,
    String.raw`(?:(?<type>date|time|timestamp|timestamptz|interval)\s*(?='))?(?<string>${STRING})`,
    String.raw`\$(?<parameter>\d+)`,
    String.raw`(?<unclosed>e?'|\$|/\*)`,
    `"[^"]*"|${NAME}`,
  ].join('|'),
  'gisu',
);

/**
 * The statement with parameters for its strings, and no comments. The server logs a statement that it cannot
 * prepare, and a session's text may hold anyone's password. Undefined if the text was cut off inside either.
 */
export function withoutLiterals(text: string): string | undefined {
  const tokens = [...text.matchAll(TOKEN)].map(({ groups }) => groups ?? {});
  if (tokens.some(({ unclosed }) => unclosed)) return undefined;
  let parameters = tokens.reduce((most, { parameter }) => Math.max(most, Number(parameter ?? 0)), 0);
  let index = 0;
  return text.replace(TOKEN, (token) => {
    const { comment, string, type } = tokens[index++];
    if (string) return ` $${++parameters}${type ? `::${type}` : ''} `;
    return comment ? ' ' : token;
  });
}
