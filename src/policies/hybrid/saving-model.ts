import { KINDS } from '../hint.js';
import { AGES, ageBucket, bestRateFrom, middleTicks } from './age-curve.js';
import {
  ageOf,
  DIRTY,
  FAMILIES,
  FAMILY_OF_USE,
  GAPS,
  gapOf,
  IN_FLOOD,
  MAX_READS,
  PREFETCHED,
  PROFILES,
  profileOf,
  readsOf,
  UNSEEN,
  USES,
  useOf,
  writtenBefore,
} from './history.js';
import { OWNERS, type Surroundings, WARMTHS } from './surroundings.js';

const READ_COUNTS = MAX_READS + 1;
const FEW_READS = 4;
const COARSE_WARMTHS = WARMTHS / 2;

let cellCount = 0;
/** Reserves a table of factors, and returns its first cell. */
function table(...dimensions: number[]): number {
  const first = cellCount;
  cellCount += dimensions.reduce((cells, size) => cells * size);
  return first;
}

// What a block's own history says. Coarse tables learn fast, and fine ones correct them once they have the evidence.
const BY_AGE = table(AGES);
const BY_USE_AND_AGE = table(USES, AGES);
const BY_READS_AND_AGE = table(FAMILIES, READ_COUNTS, 2, AGES);
const BY_GAP_AND_AGE = table(FAMILIES, GAPS, AGES);
const BY_USE_AND_READS = table(USES, READ_COUNTS, 2);
const HISTORY_TABLES = 5;
// What its surroundings say.
const BY_EXTENT = table(FAMILIES, WARMTHS);
const BY_READS_AND_EXTENT = table(FAMILIES, FEW_READS, COARSE_WARMTHS);
const BY_REGION = table(2, WARMTHS);
const BY_EXTENT_AND_REGION = table(2, COARSE_WARMTHS, COARSE_WARMTHS);
const BY_IDLENESS = table(FAMILIES, AGES);
const BY_STATE = table(FAMILIES, 3);
const BY_KIND = table(FAMILIES, KINDS.length);
const BY_OWNER = table(OWNERS);
const TABLES = 13;

const LEARNING_RATE = 0.15;
/** Past this much evidence a factor's steps shrink no further, so that it follows a changing workload. */
const MAX_EVIDENCE = 2000;
/** Months of one-sided evidence must not drive a factor to zero or infinity, from where it could not return. */
const MAX_FACTOR = 2 ** 20;
/** A profile's curve is worked out again after this many lessons; sooner while the model is young. */
const MIN_CURVE_LESSONS = 64;
const MAX_CURVE_LESSONS = 1024;
/** Where learning starts, by use: a seek is shared by a request's blocks, and a write says less than a read. */
const FIRST_GUESSES = [0.05, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 4, 1 / 4, 1 / 8, 1 / 16, 1 / 128, 1 / 2, 1 / 8, 1];
const FLOOD_GUESS = 1 / 8;

/**
 * Learns how many seeks a block saves per turnover of the cache, as a product of one factor from each table.
 *
 * It is an online logistic regression that tells the blocks that clients ask for from blocks drawn at random.
 * With one draw per unit of time from a population of blocks, the odds are the rate times the population.
 */
export class SavingModel {
  private readonly factors = new Float32Array(cellCount).fill(1);
  private readonly evidence = new Float32Array(cellCount);
  /** The cell of each table for the block at hand. */
  private readonly cells = new Int32Array(TABLES);
  private readonly curves = new Float32Array(PROFILES * AGES);
  private readonly curveExpiries = new Float64Array(PROFILES);
  private readonly rates = new Float64Array(AGES);
  private lessons = 0;

  /** Until it has learnt better, it favours what is recent, often read and in a warm extent. */
  constructor(private readonly surroundings: Surroundings) {
    for (let age = 0; age < AGES; age++) this.factors[BY_AGE + age] = (1 + middleTicks(age) / 32) ** -0.5;
    for (let cell = 0; cell < USES * READ_COUNTS * 2; cell++) {
      const reads = (cell >> 1) % READ_COUNTS;
      this.factors[BY_USE_AND_READS + cell] = FIRST_GUESSES[Math.floor(cell / (READ_COUNTS * 2))] * (reads + 0.5);
    }
    for (let family = 0; family < FAMILIES; family++) {
      const first = BY_GAP_AND_AGE + (family * GAPS + IN_FLOOD) * AGES;
      this.factors.fill(FLOOD_GUESS, first, first + AGES);
    }
    for (let cell = 0; cell < FAMILIES * WARMTHS; cell++) {
      this.factors[BY_EXTENT + cell] = 2 ** (((cell % WARMTHS) - 12) / 8);
    }
  }

  /** Seeks saved per turnover by keeping the block from now on, for as long as that pays best. */
  worth(key: number, history: number): number {
    const profile = profileOf(history);
    if (this.lessons >= this.curveExpiries[profile]) this.drawCurve(history);
    const age = this.locate(key, history);
    return this.product(HISTORY_TABLES, TABLES) * this.curves[profile * AGES + age];
  }

  /** A client asked for the block, and having it saves this many seeks. `population` is in multiples of the cache. */
  learnUsed(key: number, history: number, population: number, seeks: number): void {
    this.adjust(seeks / (1 + this.rate(key, history) * population));
  }

  /** The block was drawn at random from the population. */
  learnIdle(key: number, history: number, population: number): void {
    const odds = this.rate(key, history) * population;
    this.adjust(-odds / (1 + odds));
  }

  /** The factors and then their evidence. Owners are left out, since each run numbers its objects anew. */
  save(): Float32Array {
    const saved = new Float32Array(2 * BY_OWNER);
    saved.set(this.factors.subarray(0, BY_OWNER));
    saved.set(this.evidence.subarray(0, BY_OWNER), BY_OWNER);
    return saved;
  }

  restore(saved: Float32Array): void {
    const [factors, evidence] = [saved.subarray(0, BY_OWNER), saved.subarray(BY_OWNER)];
    const isSound =
      evidence.length === BY_OWNER &&
      factors.every((factor) => factor >= 1 / MAX_FACTOR && factor <= MAX_FACTOR) &&
      evidence.every((amount) => amount >= 0 && amount <= MAX_EVIDENCE);
    if (!isSound) return;
    this.factors.set(factors);
    this.evidence.set(evidence);
    this.curveExpiries.fill(0);
  }

  private rate(key: number, history: number): number {
    this.locateHistory(history, this.locate(key, history));
    return this.product(0, TABLES);
  }

  private product(firstTable: number, endTable: number): number {
    let product = 1;
    for (let index = firstTable; index < endTable; index++) product *= this.factors[this.cells[index]];
    return product;
  }

  /** An AdaGrad step on the logarithm of each factor at hand. */
  private adjust(gradient: number): void {
    const { cells, factors, evidence } = this;
    this.lessons++;
    for (let index = 0; index < TABLES; index++) {
      const cell = cells[index];
      evidence[cell] = Math.min(evidence[cell] + gradient * gradient, MAX_EVIDENCE);
      const step = (LEARNING_RATE * gradient) / Math.sqrt(evidence[cell] + 1);
      const factor = step > 0 ? factors[cell] * (1 + step) : factors[cell] / (1 - step);
      factors[cell] = Math.min(Math.max(factor, 1 / MAX_FACTOR), MAX_FACTOR);
    }
  }

  private drawCurve(history: number): void {
    const profile = profileOf(history);
    for (let age = 0; age < AGES; age++) {
      this.locateHistory(history, age);
      this.rates[age] = this.product(0, HISTORY_TABLES);
    }
    for (let age = 0; age < AGES; age++) this.curves[profile * AGES + age] = bestRateFrom(age, this.rates);
    this.curveExpiries[profile] = this.lessons + Math.min(MIN_CURVE_LESSONS + this.lessons / 64, MAX_CURVE_LESSONS);
  }

  private locateHistory(history: number, age: number): void {
    const { cells } = this;
    const use = useOf(history);
    const family = FAMILY_OF_USE[use];
    const readsAndWrites = readsOf(history) * 2 + writtenBefore(history);
    cells[0] = BY_AGE + age;
    cells[1] = BY_USE_AND_AGE + use * AGES + age;
    cells[2] = BY_READS_AND_AGE + (family * READ_COUNTS * 2 + readsAndWrites) * AGES + age;
    cells[3] = BY_GAP_AND_AGE + (family * GAPS + gapOf(history)) * AGES + age;
    cells[4] = BY_USE_AND_READS + use * READ_COUNTS * 2 + readsAndWrites;
  }

  /** Finds the cells for the block's surroundings. Returns its age, which for an unseen block is its extent's. */
  private locate(key: number, history: number): number {
    const { cells, surroundings } = this;
    surroundings.look(key);
    const use = useOf(history);
    const family = FAMILY_OF_USE[use];
    const seen = use === UNSEEN ? 0 : 1;
    const extent = surroundings.extentWarmth >> 1;
    const idle = ageBucket(surroundings.idleTicks);
    const reads = Math.min(readsOf(history), FEW_READS - 1);
    cells[5] = BY_EXTENT + family * WARMTHS + surroundings.extentWarmth;
    cells[6] = BY_READS_AND_EXTENT + (family * FEW_READS + reads) * COARSE_WARMTHS + extent;
    cells[7] = BY_REGION + seen * WARMTHS + surroundings.regionWarmth;
    cells[8] =
      BY_EXTENT_AND_REGION + (seen * COARSE_WARMTHS + extent) * COARSE_WARMTHS + (surroundings.regionWarmth >> 1);
    cells[9] = BY_IDLENESS + seen * (family * AGES + idle);
    cells[10] = BY_STATE + family * 3 + (history & DIRTY ? 2 : history & PREFETCHED ? 1 : 0);
    cells[11] = BY_KIND + family * KINDS.length + surroundings.kind;
    cells[12] = BY_OWNER + surroundings.owner;
    return seen ? ageBucket(ageOf(history, surroundings.tick)) : idle;
  }
}
