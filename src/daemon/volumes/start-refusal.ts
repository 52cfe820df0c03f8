import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { Config } from '../../config/schema.js';

/**
 * What an operator must decide before a known volume may be served or written to. `change` is why it is not the volume
 * as we left it.
 */
export function startRefusalFor(
  config: Config,
  name: string,
  dirtyBytes: number,
  change?: string,
): UserError | undefined {
  if (dirtyBytes === 0) return undefined;
  const volume = config.volumes.find((candidate) => candidate.name === name);
  const held = `the cache holds ${formatSize(dirtyBytes)} of writes that have not reached it`;
  const discardAdvice = `To give those writes up, run \`thermocline discard ${name} --all\`.`;
  if (!volume) {
    return new UserError(
      `Volume "${name}" is no longer in ${config.file}, but ${held}.`,
      `Put it back under that name and run \`thermocline drain ${name}\`. ${discardAdvice}`,
    );
  }
  if (change) {
    return new UserError(
      `Volume "${name}", at ${volume.path}, is a different disk or has been changed: ${change}. ` +
        `Nothing was written to it, and ${held}.`,
      "If it is the wrong disk, correct the volume's path. If those writes do belong on it, run " +
        `\`thermocline accept ${name}\`. ${discardAdvice}`,
    );
  }
  if (!volume.readOnly) return undefined;
  return new UserError(
    `Volume "${name}" is set to read_only, but ${held}.`,
    `Take read_only out, run \`thermocline drain ${name}\`, then put it back.`,
  );
}
