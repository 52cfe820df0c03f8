import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { mkdir, open, rename, rm, rmdir } from 'node:fs/promises';
import { dirname } from 'node:path';

const UNFINISHED = '.thermocline-new';
const OWN_FOLDER = /^\/etc\/(thermocline|systemd\/system\/[^/]+\.d)$/;

export async function syncFolder(folder: string): Promise<void> {
  const handle = await open(folder, 'r');
  await handle.sync().finally(() => handle.close());
}

export function readIfThere(path: string): Buffer | undefined {
  return existsSync(path) ? readFileSync(path) : undefined;
}

/** A file that is there keeps its owner and mode, and a link to it stays a link. */
export async function replaceFile(link: string, content: string | Buffer): Promise<void> {
  const path = existsSync(link) ? realpathSync(link) : link;
  const folder = dirname(path);
  if (!readIfThere(path)?.equals(Buffer.from(content))) {
    if (await mkdir(folder, { recursive: true, mode: 0o755 })) await syncFolder(dirname(folder));
    const before = statSync(path, { throwIfNoEntry: false });
    const file = await open(path + UNFINISHED, 'w', 0o600);
    try {
      await file.writeFile(content);
      if (before) await file.chown(before.uid, before.gid);
      await file.chmod(before ? before.mode & 0o7777 : 0o644);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(path + UNFINISHED, path);
  }
  // Even if it had the content: the run that renamed it may have been killed just here.
  await syncFolder(folder);
}

export async function deleteFile(path: string): Promise<void> {
  const folder = dirname(path);
  if (!existsSync(folder)) return;
  for (const name of [path + UNFINISHED, path]) await rm(name, { force: true });
  await syncFolder(folder);
  if (OWN_FOLDER.test(folder) && readdirSync(folder).length === 0) await rmdir(folder);
}
