/** The table's content and the choice of its rows, which are the same for both databases. */

import { Random } from '../../src/base/random.js';
import { PARETO_POWER } from '../databases.js';

/** Without this, one row would get a seventh of the updates, and its lock would limit the race, not the disk. */
const SCATTER_ROWS = 2000;
/** Each letter about as often as in English. */
const LETTERS = 'eeeeeeeeeeeetttttttttaaaaaaaaoooooooiiiiiiinnnnnnnsssssshhhhhhrrrrrrddddllllcccuuummwwffggyyppbvk';
const WORDS = 5000;
const LOG_WORDS = Math.log(WORDS);
const STATES = ['new', 'paid', 'packed', 'shipped', 'delivered', 'returned'];

export const COLUMNS = `id bigint PRIMARY KEY, customer int NOT NULL, placed timestamp NOT NULL, total decimal(9, 2) NOT NULL,
  state varchar(12) NOT NULL, token varchar(16) NOT NULL, email varchar(60) NOT NULL, address varchar(80) NOT NULL,
  note varchar(400) NOT NULL`;

/** Four orders to look up, the first of twenty to add up, one to pay, and the amount. */
export type Transaction = [number, number, number, number, number, number, number];

export class Orders {
  /** Seeded, so that every contender is asked the same. */
  private readonly random = new Random(1);
  private readonly words = Array.from({ length: WORDS }, (_, rank) => this.letters(2 + Math.log(rank + 1) * 0.8));

  /** An order as SQL values: keys, a time, an amount, a random token and free text, and no filler. */
  row(id: number): string {
    const placed = new Date(Date.UTC(2024, 0) + id * 7000).toISOString().slice(0, 19).replace('T', ' ');
    const token = [0, 1, 2, 3].map(() => (0x1000 + this.random.below(0xf000)).toString(16)).join('');
    const email = `${this.text(1)}.${this.text(1)}${this.random.below(100)}@${this.text(1)}.com`;
    const address = `${1 + this.random.below(300)} ${this.text(2)} Street, ${10_000 + this.random.below(90_000)} ${this.text(1)}`;
    const texts = [this.random.pick(STATES), token, email, address, this.text(8 + this.random.below(24))];
    return `(${id},${this.random.below(1e6)},'${placed}',${this.random.below(50_000) / 100},'${texts.join("','")}')`;
  }

  transaction(rows: number): Transaction {
    const id = (): number =>
      1 + Math.floor(this.random.next() ** PARETO_POWER * (rows - SCATTER_ROWS)) + this.random.below(SCATTER_ROWS);
    return [id(), id(), id(), id(), id(), id(), this.random.below(5000)];
  }

  /** Words by Zipf's law. */
  private text(count: number): string {
    let text = '';
    for (let word = 0; word < count; word++)
      text += ` ${this.words[Math.floor(Math.exp(LOG_WORDS * this.random.next())) - 1]}`;
    return text.slice(1);
  }

  private letters(length: number): string {
    return Array.from({ length }, () => LETTERS[this.random.below(LETTERS.length)]).join('');
  }
}
