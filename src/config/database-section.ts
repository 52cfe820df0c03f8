import { z } from 'zod';
import { duration, field, filePath, flag, section, sections, textField } from './fields.js';

/** The daemon takes hints from 16 sources, and each database is one. */
const MOST_DATABASES = 8;

function name(what: string) {
  return textField(`Write the name of ${what} in quotes.`, (text) => text).optional();
}

/** `[[database]]`, for the agent. No key holds a password, so no message about this file can show one. */
export function databaseSections(folder: string) {
  const database = section({
    data_dir: filePath(folder),
    user: name("the database's user"),
    password_file: filePath(folder).optional(),
    socket: filePath(folder).optional(),
    port: field('Write a port number, without quotes.', (value) =>
      typeof value === 'number' && Number.isInteger(value) && value > 0 && value <= 65_535 ? value : undefined,
    ).optional(),
    name: name('this server'),
    plans: flag.default(true),
    interval: duration.prefault('1s'),
    volumes: z
      .record(z.string(), filePath(folder), { error: 'Write it as volumes = { NAME = "/its/mount/point" }.' })
      .default({}),
  })
    .refine(
      ({ user, password_file, socket, port }) => user ?? !(password_file ?? socket ?? port),
      'Add the user to connect as, or remove password_file, socket and port.',
    )
    .refine(({ socket, port }) => !(socket && port), 'Keep either socket or port.')
    .transform(({ data_dir, password_file, interval, ...others }) => ({
      ...others,
      dataDir: data_dir,
      passwordFile: password_file,
      intervalMs: interval,
    }));
  return sections('database', database)
    .max(MOST_DATABASES, `One agent follows at most ${MOST_DATABASES} servers.`)
    .refine(
      (all) => new Set(all.map(({ dataDir }) => dataDir)).size === all.length,
      'Two [[database]] sections have the same data_dir. Remove one.',
    );
}

export type DatabaseConfig = z.output<ReturnType<typeof databaseSections>>[number];
