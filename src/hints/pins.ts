import { Mutex } from '../base/async/mutex.js';
import { UserError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Engine } from '../cache/engine.js';
import { PINNED } from '../policies/hint.js';
import type { HintTable } from './hint-table.js';
import { readPins, writePins } from './pin-file.js';
import type { PinsReport } from './protocol.js';
import { onlyNameMeant, type Tables } from './tables.js';

const MOST_PINS = 1000;

/** The tables pinned by command. They are kept by name, so a pin follows its table through rewrites and restarts. */
export class Pins {
  private readonly mutex = new Mutex();

  constructor(
    private readonly stateDir: string,
    private readonly hints: HintTable,
    private readonly tables: Tables,
    private readonly engine: Engine,
  ) {}

  async restore(): Promise<void> {
    await this.hints.setPins(readPins(this.stateDir));
  }

  async report(signal: AbortSignal): Promise<PinsReport> {
    return { pins: await this.tables.report(readPins(this.stateDir), signal), limit_bytes: this.limitBytes() };
  }

  add(typed: readonly string[]): Promise<void> {
    return this.change(async (pinned) => {
      const added = await Promise.all(typed.map((name) => this.tables.resolve(name)));
      const names = [...new Set([...pinned, ...added])];
      if (names.length > MOST_PINS) {
        throw new UserError(`At most ${MOST_PINS} tables can be pinned by name.`, 'Pin by pattern, with a [[rule]].');
      }
      if (names.length > pinned.length) await this.checkRoom(new Set(added));
      return names;
    });
  }

  /** Works for a table that has since been dropped too. */
  remove(typed: readonly string[]): Promise<void> {
    return this.change(async (pinned) => {
      const removed = typed.map((name) => {
        const meant = onlyNameMeant(name, pinned);
        if (meant !== undefined) return meant;
        throw new UserError(
          `${name} is not among the pins.`,
          '`thermocline pin` lists them. A pin that a [[rule]] sets ends when the rule is removed.',
        );
      });
      return pinned.filter((name) => !removed.includes(name));
    });
  }

  limitBytes(): number {
    const { capacityBlocks, blockBytes, settings } = this.engine.status();
    return Math.floor(capacityBlocks * settings.pinLimit) * blockBytes;
  }

  private async checkRoom(added: ReadonlySet<string>): Promise<void> {
    let neededBytes = 0;
    await this.hints.visit(({ hint, names, sizeBytes }) => {
      if (hint.priority === PINNED || names.some((name) => added.has(name))) neededBytes += sizeBytes;
    });
    if (neededBytes <= this.limitBytes()) return;
    throw new UserError(
      `That would pin ${formatSize(neededBytes)} in all, and the limit is ${formatSize(this.limitBytes())}.`,
      'Unpin another table, pin only an index, or raise cache.pin_limit and reload.',
    );
  }

  /** One at a time, so that two commands cannot lose each other's pins or pass the limit together. */
  private change(edit: (pinned: string[]) => Promise<string[]>): Promise<void> {
    return this.mutex.run(async () => {
      const names = await edit(readPins(this.stateDir));
      await writePins(this.stateDir, names);
      await this.hints.setPins(names);
      this.hints.pinsChanged = false;
      await this.engine.refreshPins();
    });
  }
}
