export const COMPRESSIONS = ['xz', 'gzip', 'none'] as const;

/** What the .deb and the .rpm have in common. */
export interface Release {
  readonly version: string;
  /** Counts the builds of one version, so that one with a newer Node.js is an upgrade. */
  readonly revision: string;
  readonly maintainer: string;
  /** The time of every file, so that the same source gives the same package. */
  readonly date: Date;
  readonly compression: (typeof COMPRESSIONS)[number];
}

export const SUMMARY = 'SSD cache for PostgreSQL and MySQL/MariaDB on slow disks';

export const DESCRIPTION = [
  'Thermocline puts an SSD in front of the slow disks of an unmodified database.',
  'It caches an existing disk as it is, and leaves a plain disk when removed.',
  'This package brings its own Node.js. Installing it starts nothing.',
];

export function toolEnvironment({ date }: Release): NodeJS.ProcessEnv {
  return { ...process.env, SOURCE_DATE_EPOCH: String(date.getTime() / 1000) };
}
