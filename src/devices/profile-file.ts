import { createReadStream } from 'node:fs';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { codeOf, messageOf, UserError } from '../base/errors.js';
import { formatSize, MIB } from '../base/units.js';
import { type DeviceProfile, PROFILE_VERSION, profileSchema } from './profile.js';
import { PRESET_PROFILES } from './profile-presets.js';

const MAX_PROFILE_BYTES = MIB;
const REMEDY = `Give a file written by \`thermocline calibrate\`, or a preset: ${[...PRESET_PROFILES.keys()].join(', ')}.`;

/** A preset by its name, or else a JSON file. A relative path starts at `folder`. */
export async function readProfile(presetOrPath: string, folder: string = '.'): Promise<DeviceProfile> {
  const preset = PRESET_PROFILES.get(presetOrPath.trim().toLowerCase());
  if (preset) return preset;
  const path = resolve(folder, presetOrPath);
  const json = await readJson(path);
  const version = (json as { version?: unknown } | null)?.version;
  if (typeof version === 'number' && version > PROFILE_VERSION) {
    throw new UserError(
      `The device profile ${path} has version ${version}, and this Thermocline reads version ${PROFILE_VERSION}.`,
      'Upgrade Thermocline, or calibrate the device again.',
    );
  }
  const parsed = profileSchema.safeParse(json);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw new UserError(`${path} is not a device profile: ${[...issue.path, issue.message].join(': ')}.`, REMEDY);
}

async function readJson(path: string): Promise<unknown> {
  const bytes = await buffer(createReadStream(path, { end: MAX_PROFILE_BYTES })).catch((error: unknown) => {
    const reason = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw new UserError(`Cannot read the device profile ${path}: ${reason}.`, REMEDY);
  });
  if (bytes.length > MAX_PROFILE_BYTES) {
    throw new UserError(`${path} is over ${formatSize(MAX_PROFILE_BYTES)}, too large for a device profile.`, REMEDY);
  }
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    return JSON.parse(new TextDecoder(encoding).decode(bytes));
  } catch (error) {
    throw new UserError(`The device profile ${path} is not JSON: ${JSON.stringify(messageOf(error))}.`, REMEDY);
  }
}
