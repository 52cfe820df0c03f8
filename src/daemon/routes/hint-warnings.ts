import type { Clock } from '../../base/async/clock.js';
import type { Warning } from '../../base/errors.js';
import { formatDuration, formatSize } from '../../base/units.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import type { HintTable } from '../../hints/hint-table.js';
import { AGENT_SOURCE_PREFIX } from '../../hints/protocol.js';
import { PINNED } from '../../policies/hint.js';
import type { ScrapedMetric } from '../metrics/scraped.js';

const WARNING_KINDS = ['agent_silent', 'pin_unmatched', 'pins_over_limit'] as const;
/** An agent with very many files rests for up to a minute between its reports. */
const LONGEST_SILENCE_MS = 90_000;
const MOST_NAMES_SHOWN = 5;

interface HintWarning extends Warning {
  readonly kind: (typeof WARNING_KINDS)[number];
}

/** Notices an agent that has stopped and pins that do not hold. The cache serves all the same, so they are not alarms. */
export class HintWarnings {
  private readonly startMs: number;
  private readonly heardMs = new Map<string, number>();
  private pinWarnings: HintWarning[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly databases: () => readonly Pick<DatabaseConfig, 'dataDir' | 'intervalMs'>[],
  ) {
    this.startMs = clock.nowMs();
  }

  heardFrom(source: string): void {
    if (source.startsWith(AGENT_SOURCE_PREFIX)) this.heardMs.set(source, this.clock.nowMs());
  }

  /** Visits every hint, so it is called only now and then. */
  async checkPins(hints: Pick<HintTable, 'visit'>, pinned: Iterable<string>, limitBytes: number): Promise<void> {
    const unmatched = new Set(pinned);
    let pinnedBytes = 0;
    await hints.visit(({ hint, names, sizeBytes }) => {
      if (hint.priority === PINNED) pinnedBytes += sizeBytes;
      for (const name of names) unmatched.delete(name);
    });
    this.pinWarnings = [];
    if (unmatched.size > 0 && this.knowsTables()) {
      const more = unmatched.size > MOST_NAMES_SHOWN ? ` and ${unmatched.size - MOST_NAMES_SHOWN} more` : '';
      this.pinWarnings.push({
        kind: 'pin_unmatched',
        message: `No table matches the pin on ${[...unmatched].slice(0, MOST_NAMES_SHOWN).join(', ')}${more}.`,
        remedy:
          'It was renamed, dropped or emptied. Run `thermocline unpin` with the old name, and `thermocline pin` with any new one.',
      });
    }
    if (pinnedBytes > limitBytes) {
      this.pinWarnings.push({
        kind: 'pins_over_limit',
        message: `The pinned tables take ${formatSize(pinnedBytes)}, and only ${formatSize(limitBytes)} may be pinned. The rest can be evicted.`,
        remedy: 'Unpin a table, or raise cache.pin_limit and run `thermocline reload`.',
      });
    }
  }

  list(): HintWarning[] {
    const silent = this.databases().flatMap(({ dataDir, intervalMs }): HintWarning[] => {
      const silenceMs = this.clock.nowMs() - (this.heardMs.get(AGENT_SOURCE_PREFIX + dataDir) ?? this.startMs);
      if (silenceMs < LONGEST_SILENCE_MS + 3 * intervalMs) return [];
      const message = `The agent has not reported on ${dataDir} for ${formatDuration(silenceMs)}. Without it, pins, table rules and \`verify\` stop working.`;
      return [
        { kind: 'agent_silent', message, remedy: 'Start thermocline-agent.service, or read its log if it is running.' },
      ];
    });
    return [...silent, ...this.pinWarnings];
  }

  metric(): ScrapedMetric {
    return {
      name: 'warnings',
      help: 'Warnings about the agent and the pins. The cache serves all the same.',
      labelNames: ['kind'],
      read: () =>
        WARNING_KINDS.map((kind) => [{ kind }, this.list().filter((warning) => warning.kind === kind).length]),
    };
  }

  /** Until the agent has reported, every pin would look unmatched. */
  private knowsTables(): boolean {
    const nowMs = this.clock.nowMs();
    const databases = this.databases();
    if (databases.length === 0) return nowMs - this.startMs >= LONGEST_SILENCE_MS;
    const isCurrent = (heardMs = Number.NEGATIVE_INFINITY): boolean => nowMs - heardMs < LONGEST_SILENCE_MS;
    return databases.every(({ dataDir }) => isCurrent(this.heardMs.get(AGENT_SOURCE_PREFIX + dataDir)));
  }
}
