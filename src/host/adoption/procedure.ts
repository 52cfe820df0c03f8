import { messageOf, UserError } from '../../base/errors.js';
import { configOf, withMode } from './config-text.js';
import type { Host } from './host.js';
import { type Adoption, type AdoptionRecord, CONFIG_FILE, formatRecord, RECORD_FILE } from './record.js';
import {
  type Action,
  CHANGE_OVER,
  FINISH,
  isConfigured,
  PREPARE,
  readConfigText,
  type Step,
  type StepContext,
} from './steps.js';

export interface Observer {
  /** Hears of each action as it begins. */
  announce(title: string): void;
  /** Hears how long the database was down, and how much of that was not its own stop and start. */
  reportOutage(totalMs: number, changeoverMs: number): void;
  /** Turns the command back before its next action, if that is still possible. */
  readonly signal?: AbortSignal;
}

const applies = (steps: readonly Step[]): Action[] => steps.map(({ apply }) => apply);
const undos = (steps: readonly Step[]): Action[] => steps.flatMap(({ undo }) => undo ?? []).reverse();

const STOP_DATABASE: Action = {
  title: 'Stopping the database',
  run: ({ host, adoption: { outage } }) =>
    host.systemctl('stop', ...outage.dependentUnits, ...outage.servers.map(({ unit }) => unit)),
};

const START_DATABASE: Action = {
  title: 'Starting the database',
  async run({ host, adoption }) {
    const { servers, dependentUnits } = adoption.outage;
    // A socket unit refuses to start after its service.
    await host.systemctl('start', ...dependentUnits.filter((unit) => unit.endsWith('.socket')));
    await host.systemctl('start', ...servers.map(({ unit }) => unit));
    for (const server of servers) await host.awaitConnections(server);
    await host.systemctl('start', ...dependentUnits);
  },
};

const DRAIN_WHILE_RUNNING: Action = {
  title: 'Draining while the database runs',
  async run(context) {
    const { host, record, adoption } = context;
    const text = readConfigText(host);
    if (text === undefined || !isConfigured(context)) return;
    if (configOf(text).cache.settings.mode === 'write-back') {
      record.owesWriteBack = true;
      await save(host, record);
      await host.writeFile(CONFIG_FILE, withMode(text, 'write-through'));
    }
    await host.reloadDaemon();
    await host.drain(adoption.volume);
  },
};

function save(host: Host, record: AdoptionRecord): Promise<void> {
  return record.adoptions.length > 0 ? host.writeFile(RECORD_FILE, formatRecord(record)) : host.removeFile(RECORD_FILE);
}

/** Moves one mount between the bare disk and the cache, from wherever it is now. */
class Changeover {
  private readonly context: StepContext;
  private signal?: AbortSignal;

  constructor(
    host: Host,
    record: AdoptionRecord,
    adoption: Adoption,
    private readonly observer: Observer,
  ) {
    this.context = { host, record, adoption, mayBeDirty: isConfigured({ host, adoption }) };
    this.signal = observer.signal;
  }

  /** The way back must not be interrupted by the request that began it. */
  turnBack(): void {
    this.signal = undefined;
    this.observer.announce('That did not work, so everything is being put back');
  }

  async toCache(): Promise<void> {
    const { host, record, adoption } = this.context;
    await this.run(applies(PREPARE));
    await this.changeOver(applies(CHANGE_OVER), host.mountedFrom(adoption) !== 'cache');
    await this.run(applies(FINISH));
    adoption.state = 'adopted';
    await save(host, record);
  }

  async toDisk(): Promise<void> {
    const { host, record, adoption } = this.context;
    await this.run(undos(FINISH));
    await this.changeOver(undos(CHANGE_OVER), host.mountedFrom(adoption) !== 'disk');
    await this.run(undos(PREPARE));
    record.adoptions = record.adoptions.filter((other) => other !== adoption);
  }

  async run(actions: readonly Action[]): Promise<void> {
    for (const action of actions) {
      const isPastReturn = this.context.adoption.state === 'removing' && !isConfigured(this.context);
      if (this.signal?.aborted && !isPastReturn) throw new UserError('You interrupted the command.', '');
      this.observer.announce(action.title);
      await action.run(this.context);
    }
  }

  /** If the right device is mounted already, the actions only confirm that, and the database can keep running. */
  private async changeOver(actions: readonly Action[], needsOutage: boolean): Promise<void> {
    const beganMs = performance.now();
    if (needsOutage) await this.run([STOP_DATABASE]);
    const stoppedMs = performance.now();
    await this.run(actions);
    const changeoverMs = performance.now() - stoppedMs;
    await this.run([START_DATABASE]);
    const wasRunning = this.context.adoption.outage.servers.length > 0;
    if (needsOutage && wasRunning) this.observer.reportOutage(performance.now() - beganMs, changeoverMs);
  }
}

/** A refusal by the system or a tool is told in its own words. A bug keeps its stack. */
function explained(error: unknown, outcome: string): UserError {
  if (error instanceof UserError) return new UserError(error.problem, `${error.remedy}\n${outcome}`.trim());
  const isBug = error instanceof Error && !('code' in error);
  return new UserError((isBug && error.stack) || messageOf(error), outcome);
}

function stuck(error: unknown, secondError: unknown, command: string): UserError {
  return explained(
    error,
    `Putting things back failed too, and the database may be down: ${messageOf(secondError)}\n` +
      `Mend that, then run \`thermocline ${command}\` again.`,
  );
}

/** `adoption` is one of the record's, new or unfinished. A failure puts everything back. */
export async function adopt(host: Host, record: AdoptionRecord, adoption: Adoption, observer: Observer): Promise<void> {
  const changeover = new Changeover(host, record, adoption, observer);
  await save(host, record);
  try {
    await changeover.toCache();
  } catch (error) {
    changeover.turnBack();
    try {
      adoption.state = 'adopting';
      // The SSD was blank, and the next `adopt` will want it so.
      record.erasesCache = record.cache !== undefined;
      await changeover.toDisk();
      record.erasesCache = false;
      await save(host, record);
    } catch (secondError) {
      throw stuck(error, secondError, 'adopt');
    }
    throw explained(error, 'Everything is as it was, and the database runs on the bare disk.');
  }
}

async function restoreWriteBack(host: Host, record: AdoptionRecord): Promise<void> {
  const text = readConfigText(host);
  if (record.owesWriteBack && text !== undefined) {
    await host.writeFile(CONFIG_FILE, withMode(text, 'write-back'));
    await host.reloadDaemon();
  }
  record.owesWriteBack = false;
  await save(host, record);
}

/**
 * Gives the disks back, in the order given. A failure puts the volume back on the cache, unless it has left the
 * configuration: the bare disk may have been written to since, so the only way is then forward.
 */
export async function remove(
  host: Host,
  record: AdoptionRecord,
  adoptions: readonly Adoption[],
  observer: Observer,
): Promise<void> {
  for (const adoption of adoptions) {
    const changeover = new Changeover(host, record, adoption, observer);
    adoption.state = 'removing';
    await save(host, record);
    try {
      await changeover.run([DRAIN_WHILE_RUNNING]);
      await changeover.toDisk();
    } catch (error) {
      if (!isConfigured({ host, adoption })) {
        throw explained(error, 'The disk has all its data. Mend that, then run `thermocline remove` again to finish.');
      }
      changeover.turnBack();
      record.erasesCache = false;
      try {
        await changeover.toCache();
        await restoreWriteBack(host, record);
      } catch (secondError) {
        throw stuck(error, secondError, 'remove');
      }
      throw explained(error, `${adoption.mountPoint} is still cached.`);
    }
    if (adoption !== adoptions.at(-1)) await save(host, record);
  }
  await restoreWriteBack(host, record);
}
