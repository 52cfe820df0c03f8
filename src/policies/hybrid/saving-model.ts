import { KINDS } from '../hint.js';
import { AGES, ageBucket, bestRateFrom, middleTicks } from './age-curve.js';
import { type ExtentStatistics, HEAT_LEVELS, OBJECTS } from './extent-statistics.js';
import {
  ageOf,
  CLASS_OF_USE,
  DIRTY,
  GAPS,
  gapOf,
  IN_BULK_PHASE,
  MAX_READS,
  PREFETCHED,
  PROFILES,
  profileOf,
  readsOf,
  UNSEEN,
  USE_CLASSES,
  USES,
  useOf,
  writtenBefore,
} from './history.js';

const READ_COUNTS = MAX_READS + 1;
const FEW_READS = 4;
const COARSE_HEAT_LEVELS = HEAT_LEVELS / 2;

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
const BY_READS_AND_AGE = table(USE_CLASSES, READ_COUNTS, 2, AGES);
const BY_GAP_AND_AGE = table(USE_CLASSES, GAPS, AGES);
const BY_USE_AND_READS = table(USES, READ_COUNTS, 2);
const HISTORY_TABLES = 5;
// What its extent and region say.
const BY_EXTENT = table(USE_CLASSES, HEAT_LEVELS);
const BY_READS_AND_EXTENT = table(USE_CLASSES, FEW_READS, COARSE_HEAT_LEVELS);
const BY_REGION = table(2, HEAT_LEVELS);
const BY_EXTENT_AND_REGION = table(2, COARSE_HEAT_LEVELS, COARSE_HEAT_LEVELS);
const BY_IDLENESS = table(USE_CLASSES, AGES);
const BY_STATE = table(USE_CLASSES, 3);
const BY_KIND = table(USE_CLASSES, KINDS.length);
const BY_OBJECT = table(OBJECTS);
const TABLES = 13;

const LEARNING_RATE = 0.15;
/** Past this much evidence a factor's steps shrink no further, so that it follows a changing workload. */
const MAX_EVIDENCE = 2000;
/** Months of one-sided evidence must not drive a factor to zero or infinity, from where it could not return. */
const MAX_FACTOR = 2 ** 20;
/** A profile's curve is worked out again after this many updates; sooner while the model is young. */
const MIN_CURVE_UPDATES = 64;
const MAX_CURVE_UPDATES = 1024;
/** Where learning starts, by use: a seek is shared by a request's blocks, and a write says less than a read. */
const FIRST_GUESSES = [0.05, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 4, 1 / 4, 1 / 8, 1 / 16, 1 / 128, 1 / 2, 1 / 8, 1];
const BULK_PHASE_GUESS = 1 / 8;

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
  private updates = 0;

  /** Until it has learnt better, it favours what is recent, often read and in a warm extent. */
  constructor(private readonly statistics: ExtentStatistics) {
    for (let age = 0; age < AGES; age++) this.factors[BY_AGE + age] = (1 + middleTicks(age) / 32) ** -0.5;
    for (let cell = 0; cell < USES * READ_COUNTS * 2; cell++) {
      const reads = (cell >> 1) % READ_COUNTS;
      this.factors[BY_USE_AND_READS + cell] = FIRST_GUESSES[Math.floor(cell / (READ_COUNTS * 2))] * (reads + 0.5);
    }
    for (let useClass = 0; useClass < USE_CLASSES; useClass++) {
      const first = BY_GAP_AND_AGE + (useClass * GAPS + IN_BULK_PHASE) * AGES;
      this.factors.fill(BULK_PHASE_GUESS, first, first + AGES);
    }
    for (let cell = 0; cell < USE_CLASSES * HEAT_LEVELS; cell++) {
      this.factors[BY_EXTENT + cell] = 2 ** (((cell % HEAT_LEVELS) - 12) / 8);
    }
  }

  /** Seeks saved per turnover by keeping the block from now on, for as long as that pays best. */
  worth(key: number, history: number): number {
    const profile = profileOf(history);
    if (this.updates >= this.curveExpiries[profile]) this.computeCurve(history);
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

  /** The factors and then their evidence. Objects are left out, since each run numbers them anew. */
  save(): Float32Array {
    const saved = new Float32Array(2 * BY_OBJECT);
    saved.set(this.factors.subarray(0, BY_OBJECT));
    saved.set(this.evidence.subarray(0, BY_OBJECT), BY_OBJECT);
    return saved;
  }

  restore(saved: Float32Array): void {
    const [factors, evidence] = [saved.subarray(0, BY_OBJECT), saved.subarray(BY_OBJECT)];
    const isSound =
      evidence.length === BY_OBJECT &&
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
    this.updates++;
    for (let index = 0; index < TABLES; index++) {
      const cell = cells[index];
      evidence[cell] = Math.min(evidence[cell] + gradient * gradient, MAX_EVIDENCE);
      const step = (LEARNING_RATE * gradient) / Math.sqrt(evidence[cell] + 1);
      const factor = step > 0 ? factors[cell] * (1 + step) : factors[cell] / (1 - step);
      factors[cell] = Math.min(Math.max(factor, 1 / MAX_FACTOR), MAX_FACTOR);
    }
  }

  private computeCurve(history: number): void {
    const profile = profileOf(history);
    for (let age = 0; age < AGES; age++) {
      this.locateHistory(history, age);
      this.rates[age] = this.product(0, HISTORY_TABLES);
    }
    for (let age = 0; age < AGES; age++) this.curves[profile * AGES + age] = bestRateFrom(age, this.rates);
    this.curveExpiries[profile] = this.updates + Math.min(MIN_CURVE_UPDATES + this.updates / 64, MAX_CURVE_UPDATES);
  }

  private locateHistory(history: number, age: number): void {
    const { cells } = this;
    const use = useOf(history);
    const useClass = CLASS_OF_USE[use];
    const readsAndWrites = readsOf(history) * 2 + writtenBefore(history);
    cells[0] = BY_AGE + age;
    cells[1] = BY_USE_AND_AGE + use * AGES + age;
    cells[2] = BY_READS_AND_AGE + (useClass * READ_COUNTS * 2 + readsAndWrites) * AGES + age;
    cells[3] = BY_GAP_AND_AGE + (useClass * GAPS + gapOf(history)) * AGES + age;
    cells[4] = BY_USE_AND_READS + use * READ_COUNTS * 2 + readsAndWrites;
  }

  /** Finds the cells for the block's extent and region. Returns its age, which for an unseen block is its extent's. */
  private locate(key: number, history: number): number {
    const { cells, statistics } = this;
    statistics.load(key);
    const use = useOf(history);
    const useClass = CLASS_OF_USE[use];
    const seen = use === UNSEEN ? 0 : 1;
    const extent = statistics.extentHeat >> 1;
    const idle = ageBucket(statistics.idleTicks);
    const reads = Math.min(readsOf(history), FEW_READS - 1);
    cells[5] = BY_EXTENT + useClass * HEAT_LEVELS + statistics.extentHeat;
    cells[6] = BY_READS_AND_EXTENT + (useClass * FEW_READS + reads) * COARSE_HEAT_LEVELS + extent;
    cells[7] = BY_REGION + seen * HEAT_LEVELS + statistics.regionHeat;
    cells[8] =
      BY_EXTENT_AND_REGION + (seen * COARSE_HEAT_LEVELS + extent) * COARSE_HEAT_LEVELS + (statistics.regionHeat >> 1);
    cells[9] = BY_IDLENESS + seen * (useClass * AGES + idle);
    cells[10] = BY_STATE + useClass * 3 + (history & DIRTY ? 2 : history & PREFETCHED ? 1 : 0);
    cells[11] = BY_KIND + useClass * KINDS.length + statistics.kind;
    cells[12] = BY_OBJECT + statistics.object;
    return seen ? ageBucket(ageOf(history, statistics.tick)) : idle;
  }
}
