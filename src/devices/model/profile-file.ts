import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { messageOf, UserError } from '../../base/errors.js';
import { readTextFile } from '../../base/files/text-file.js';
import { type DeviceProfile, PROFILE_VERSION, profileSchema } from './profile.js';
import { PRESET_PROFILES } from './profile-presets.js';

const REMEDY = `Give a file written by \`thermocline calibrate\`, or a preset: ${[...PRESET_PROFILES.keys()].join(', ')}.`;

/** A preset by its name, or else a JSON file. A relative path starts at `folder`. */
export async function readProfile(presetOrPath: string, folder: string = '.'): Promise<DeviceProfile> {
  const preset = PRESET_PROFILES.get(presetOrPath.trim().toLowerCase());
  if (preset) return preset;
  const path = resolve(folder, presetOrPath);
  const json = readJson(path);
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

function readJson(path: string): unknown {
  if (!existsSync(path)) throw new UserError(`The device profile ${path} does not exist.`, REMEDY);
  const text = readTextFile(path);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new UserError(`The device profile ${path} is not JSON: ${JSON.stringify(messageOf(error))}.`, REMEDY);
  }
}
