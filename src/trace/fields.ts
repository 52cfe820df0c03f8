/** Why one line or record cannot be read. The reader adds which one it is. */
export class BadRecord extends Error {}

/** As a delimiter: any run of blanks. */
export const BLANKS = ' ';

const SPACE = 32;
const QUOTE = 34;
const HASH = 35;
const ZERO = 48;
const NO_BREAK_SPACE = 160;
const BYTE_ORDER_MARK = 0xfeff;
const SPREADSHEET_ERROR = /^#(N\/A|[A-Z/0]+[!?])$/;
const DECIMAL = /^(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i;

function isBlank(code: number): boolean {
  return code <= SPACE || code === NO_BREAK_SPACE || code === BYTE_ORDER_MARK;
}

export function quoted(text: string): string {
  return JSON.stringify(text.length > 100 ? `${text.slice(0, 100)}…` : text);
}

/** One line, cut into fields without making a string of each: traces have millions of lines. */
export class Fields {
  count = 0;
  private text = '';
  private readonly starts: number[] = [];
  private readonly ends: number[] = [];

  /** Cuts `text` from `start` to `end`. Empty fields at the end of the line do not count. */
  split(text: string, start: number, end: number, delimiter: string): this {
    this.text = text;
    this.count = 0;
    if (delimiter === BLANKS) this.splitAtBlanks(start, end);
    else this.splitAt(delimiter.charCodeAt(0), start, end);
    return this;
  }

  word(index: number): string {
    return this.span(index, index);
  }

  /** The fields from `first` to `last`, with what lies between them. */
  span(first: number, last: number): string {
    return last < this.count ? this.text.slice(this.starts[first], this.ends[last]) : '';
  }

  startsWithDigit(index: number): boolean {
    return index < this.count && (this.text.charCodeAt(this.starts[index]) - ZERO) >>> 0 <= 9;
  }

  isComment(): boolean {
    return this.text.charCodeAt(this.starts[0]) === HASH && !SPREADSHEET_ERROR.test(this.word(0));
  }

  expect(least: number, most = least): void {
    if (this.count >= least && this.count <= most) return;
    throw new BadRecord(`it has too ${this.count < least ? 'few' : 'many'} fields`);
  }

  integer(index: number, meaning: string): number {
    const value = this.digits(index);
    if (value >= 0) return value;
    const word = this.word(index);
    // As data frames write them. "1.000" may mean a thousand, and is refused.
    if (/^\d+\.0$/.test(word)) return Number(word);
    throw new BadRecord(`the ${meaning} ${quoted(word)} is not a whole number in plain digits`);
  }

  decimal(index: number, meaning: string): number {
    const whole = this.digits(index);
    const word = whole < 0 ? this.word(index) : '';
    const value = whole >= 0 ? whole : DECIMAL.test(word) ? Number(word.replace(',', '.')) : Number.NaN;
    if (!Number.isFinite(value)) throw new BadRecord(`the ${meaning} ${quoted(this.word(index))} is not a number`);
    return value;
  }

  /** Looks the field up in any letter case. */
  choice<T>(index: number, meaning: string, choices: ReadonlyMap<string, T>): T {
    const word = this.word(index);
    const value = choices.get(word) ?? choices.get(word.toLowerCase());
    if (value !== undefined) return value;
    throw new BadRecord(`the ${meaning} ${quoted(word)} is none of ${[...choices.keys()].join(', ')}`);
  }

  /** The field's value, or -1 unless it is all digits. */
  private digits(index: number): number {
    if (index >= this.count || this.starts[index] === this.ends[index]) return -1;
    let value = 0;
    for (let position = this.starts[index]; position < this.ends[index]; position++) {
      const digit = this.text.charCodeAt(position) - ZERO;
      if (digit < 0 || digit > 9) return -1;
      value = value * 10 + digit;
    }
    return value;
  }

  private splitAtBlanks(start: number, end: number): void {
    const text = this.text;
    for (let position = start; position < end; position++) {
      if (isBlank(text.charCodeAt(position))) continue;
      this.starts[this.count] = position;
      while (position < end && !isBlank(text.charCodeAt(position))) position++;
      this.ends[this.count++] = position;
    }
  }

  private splitAt(delimiter: number, start: number, end: number): void {
    const text = this.text;
    const isPadding = (position: number): boolean =>
      isBlank(text.charCodeAt(position)) || text.charCodeAt(position) === QUOTE;
    for (let position = start, index = 0; position < end; position++, index++) {
      let first = position;
      for (let inQuotes = false; position < end && (inQuotes || text.charCodeAt(position) !== delimiter); position++) {
        if (text.charCodeAt(position) === QUOTE) inQuotes = !inQuotes;
      }
      let last = position;
      while (first < last && isPadding(first)) first++;
      while (first < last && isPadding(last - 1)) last--;
      this.starts[index] = first;
      this.ends[index] = last;
      if (first < last) this.count = index + 1;
    }
  }
}
