// The page references of TPC-C, from clauses 1.3, 2.1.6, 2.4 to 2.8, 4.3 and 5.2.3 of its specification.

import { Random } from '../../src/base/random.js';
import { KIB } from '../../src/base/units.js';
import { type Hint, NO_HINT } from '../../src/policies/hint.js';
import type { TraceRequest } from '../../src/trace/request.js';
import { type SpooledTrace, withSpool } from '../../src/trace/spool.js';

/** Tables are clustered on their keys, as InnoDB's are, with its page size, row header and fill. */
export const PAGE_BYTES = 16 * KIB;
const ROW_HEADER_BYTES = 20;
const FILL = 15 / 16;
const LEAVES_PER_PARENT = 800;

const DISTRICTS = 10;
const CUSTOMERS = 3000;
const ITEMS = 100_000;
const UNDELIVERED = 900;
const MEAN_LINES = 10;
const LAST_NAMES = 1000;
const STOCK_LEVEL_ORDERS = 20;

/** Numbers the pages of a data file, and gathers the references to them. */
class DataFile {
  pages = 0;
  references: TraceRequest[] = [];
  readonly objects = new Map<number, string>();

  refer(operation: 'read' | 'write', page: number, hint: Hint): void {
    const [offsetBytes, lengthBytes] = [page * PAGE_BYTES, PAGE_BYTES];
    this.references.push({ volume: 0, operation, offsetBytes, lengthBytes, issuedMs: 0, completedMs: undefined, hint });
  }
}

/** A B-tree whose rows are numbered within partitions, each of which grows at its end. The root is left out. */
class Tree {
  private readonly rowsPerLeaf: number;
  private readonly leaves: number[][];
  private readonly parents: number[] = [];
  private readonly firstLeaves: number;
  private readonly hint: Hint;
  private readonly parentHint: Hint;

  constructor(
    private readonly file: DataFile,
    name: string,
    rowBytes: number,
    partitions: number,
    rows: number,
  ) {
    this.rowsPerLeaf = Math.floor((PAGE_BYTES * FILL) / (rowBytes + ROW_HEADER_BYTES));
    this.firstLeaves = Math.ceil(rows / this.rowsPerLeaf);
    this.leaves = Array.from({ length: partitions }, () =>
      Array.from({ length: this.firstLeaves }, () => file.pages++),
    );
    while (this.parents.length * LEAVES_PER_PARENT < partitions * this.firstLeaves) this.parents.push(file.pages++);
    const objectId = file.objects.size + 1;
    file.objects.set(objectId, name);
    this.hint = { ...NO_HINT, objectId, kind: name.endsWith('index') ? 'index' : 'table' };
    this.parentHint = { ...this.hint, kind: 'index' };
  }

  read(partition: number, row: number, rows = 1): void {
    this.visit(partition, row, rows, false);
  }

  change(partition: number, row: number, rows = 1): void {
    this.visit(partition, row, rows, true);
  }

  private visit(partition: number, row: number, rows: number, changes: boolean): void {
    const { file, rowsPerLeaf, firstLeaves } = this;
    const leaves = this.leaves[partition];
    const first = Math.floor(row / rowsPerLeaf);
    const place = partition * firstLeaves + Math.min(first, firstLeaves - 1);
    file.refer('read', this.parents[Math.floor(place / LEAVES_PER_PARENT)], this.parentHint);
    for (let leaf = first; leaf * rowsPerLeaf < row + rows; leaf++) {
      if (leaf < leaves.length) file.refer('read', leaves[leaf], this.hint);
      else leaves.push(file.pages++);
      if (changes) file.refer('write', leaves[leaf], this.hint);
    }
  }
}

interface Order {
  readonly customer: number;
  readonly firstLine: number;
  readonly lines: number;
  /** Unknown for an order of the initial load, whose items are uniform. */
  readonly items?: number[];
}

class District {
  readonly orders: Order[];
  readonly lastOrders: number[] = [];
  delivered = CUSTOMERS - UNDELIVERED;

  constructor(random: Random) {
    const customers = Array.from({ length: CUSTOMERS }, (_, customer) => customer);
    this.orders = Array.from({ length: CUSTOMERS }, (_, order) => {
      const [customer] = customers.splice(random.below(customers.length), 1);
      this.lastOrders[customer] = order;
      return { customer, firstLine: order * MEAN_LINES, lines: MEAN_LINES };
    });
  }
}

class Database {
  readonly file = new DataFile();
  private readonly random = new Random(1);
  private readonly districts: District[];
  private readonly tables;
  private historyRows: number;

  constructor(private readonly warehouses: number) {
    const districts = warehouses * DISTRICTS;
    const tree = (name: string, rowBytes: number, partitions: number, rows: number): Tree =>
      new Tree(this.file, name, rowBytes, partitions, rows);
    this.districts = Array.from({ length: districts }, () => new District(this.random));
    this.historyRows = districts * CUSTOMERS;
    this.tables = {
      warehouse: tree('warehouse', 89, 1, warehouses),
      district: tree('district', 95, 1, districts),
      item: tree('item', 82, 1, ITEMS),
      stock: tree('stock', 306, warehouses, ITEMS),
      customer: tree('customer', 655, districts, CUSTOMERS),
      byName: tree('customer name index', 24, districts, CUSTOMERS),
      history: tree('history', 46, 1, this.historyRows),
      order: tree('order', 24, districts, CUSTOMERS),
      byCustomer: tree('order customer index', 0, districts, CUSTOMERS),
      newOrder: tree('new order', 8, districts, UNDELIVERED),
      line: tree('order line', 54, districts, CUSTOMERS * MEAN_LINES),
    };
  }

  /** Runs one transaction of the standard mix. Returns whether it was a New-Order. */
  transact(): boolean {
    const [draw, district] = [this.random.below(100), this.random.below(this.districts.length)];
    if (draw < 45) this.newOrder(district);
    else if (draw < 88) this.payment(district);
    else if (draw < 92) this.orderStatus(district);
    else if (draw < 96) this.delivery(warehouseOf(district));
    else this.stockLevel(district);
    return draw < 45;
  }

  private newOrder(district: number): void {
    const { tables, random } = this;
    const { orders, lastOrders } = this.districts[district];
    const [warehouse, customer] = [warehouseOf(district), this.nuRand(1023, CUSTOMERS)];
    const items = Array.from({ length: 5 + random.below(11) }, () => this.nuRand(8191, ITEMS));
    const last = orders[orders.length - 1];
    const order = { customer, firstLine: last.firstLine + last.lines, lines: items.length, items };
    tables.warehouse.read(0, warehouse);
    tables.district.change(0, district);
    tables.customer.read(district, customer);
    tables.order.change(district, orders.length);
    tables.byCustomer.change(district, customer);
    tables.newOrder.change(district, orders.length - (CUSTOMERS - UNDELIVERED));
    for (const [line, item] of items.entries()) {
      tables.item.read(0, item);
      tables.stock.change(random.chance(0.01) ? random.below(this.warehouses) : warehouse, item);
      tables.line.change(district, order.firstLine + line);
    }
    lastOrders[customer] = orders.push(order) - 1;
  }

  private payment(district: number): void {
    const { tables, random } = this;
    const theirs = random.chance(0.15) ? random.below(this.districts.length) : district;
    tables.warehouse.change(0, warehouseOf(district));
    tables.district.change(0, district);
    tables.customer.change(theirs, this.chooseCustomer(theirs));
    tables.history.change(0, this.historyRows++);
  }

  private orderStatus(district: number): void {
    const { tables } = this;
    const { orders, lastOrders } = this.districts[district];
    const customer = this.chooseCustomer(district);
    const { firstLine, lines } = orders[lastOrders[customer]];
    tables.customer.read(district, customer);
    tables.byCustomer.read(district, customer);
    tables.order.read(district, lastOrders[customer]);
    tables.line.read(district, firstLine, lines);
  }

  private delivery(warehouse: number): void {
    const { tables } = this;
    for (let district = warehouse * DISTRICTS; district < (warehouse + 1) * DISTRICTS; district++) {
      const state = this.districts[district];
      if (state.delivered === state.orders.length) continue;
      const order = state.delivered++;
      const { customer, firstLine, lines } = state.orders[order];
      tables.newOrder.change(district, order - (CUSTOMERS - UNDELIVERED));
      tables.order.change(district, order);
      tables.line.change(district, firstLine, lines);
      tables.customer.change(district, customer);
    }
  }

  private stockLevel(district: number): void {
    const { tables, random } = this;
    tables.district.read(0, district);
    for (const { firstLine, lines, items } of this.districts[district].orders.slice(-STOCK_LEVEL_ORDERS)) {
      tables.line.read(district, firstLine, lines);
      for (let line = 0; line < lines; line++)
        tables.stock.read(warehouseOf(district), items?.[line] ?? random.below(ITEMS));
    }
  }

  /** Six times in ten by last name. A name is taken to have three customers, of whom the middle one is meant. */
  private chooseCustomer(district: number): number {
    if (!this.random.chance(0.6)) return this.nuRand(1023, CUSTOMERS);
    const name = this.nuRand(255, LAST_NAMES);
    const namesakes = CUSTOMERS / LAST_NAMES;
    this.tables.byName.read(district, name * namesakes, namesakes);
    // The load gives most names at random, so any fixed scattering will do.
    return (Math.imul(name + 1, 0x9e3779b1 + 2 * district) >>> 8) % CUSTOMERS;
  }

  /** The specification's NURand, counted from 0 and with a constant of 0. */
  private nuRand(spread: number, values: number): number {
    return (this.random.below(spread + 1) | (1 + this.random.below(values))) % values;
  }
}

function warehouseOf(district: number): number {
  return Math.floor(district / DISTRICTS);
}

export interface Tpcc {
  readonly trace: SpooledTrace;
  /** As loaded. */
  readonly dataBytes: number;
  readonly newOrders: number;
}

export function withTpcc<T>(warehouses: number, transactions: number, use: (tpcc: Tpcc) => Promise<T>): Promise<T> {
  const database = new Database(warehouses);
  const { file } = database;
  const dataBytes = file.pages * PAGE_BYTES;
  let newOrders = 0;
  return withSpool(
    (add) => {
      for (let done = 1; done <= transactions; done++) {
        if (database.transact()) newOrders++;
        if (done % 64 === 0 || done === transactions) add(file.references.splice(0));
      }
      const volumes = [{ name: 'tpcc', sizeBytes: file.pages * PAGE_BYTES }];
      return { format: 'thermocline', volumes, objects: file.objects, warnings: [] };
    },
    (trace) => use({ trace, dataBytes, newOrders }),
  );
}
