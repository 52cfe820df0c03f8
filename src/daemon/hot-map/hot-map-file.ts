import { promisify } from 'node:util';
import { deflate, inflate } from 'node:zlib';
import { z } from 'zod';
import { StateFile } from '../../base/files/state-file.js';
import { MAX_VOLUMES } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import { type HotMap, LARGEST_MAP_BYTES } from '../../cache/admin/hot-map.js';

/** Binary fields are deflated, which gives them a checksum, and in base 64. */
const stored = z.object({
  cache_id: z.string(),
  cell_bytes: z.int().min(4 * KIB),
  capacity_bytes: z.number(),
  volumes: z.array(z.object({ name: z.string(), ranks: z.string() })).max(MAX_VOLUMES),
  policy: z.string(),
  /** The policy's model. */
  /** The policy's model. */
  lessons: z.string().optional(),
});

export interface SavedMap extends HotMap {
  /** The cache that saved it. */
  readonly cacheId: string;
  readonly policy: string;
}

async function pack({ buffer, byteOffset, byteLength }: ArrayBufferView): Promise<string> {
  return (await promisify(deflate)(new Uint8Array(buffer, byteOffset, byteLength))).toString('base64');
}

function unpack(text: string, maxOutputLength: number): Promise<Buffer> {
  return promisify(inflate)(Buffer.from(text, 'base64'), { maxOutputLength });
}

export class HotMapFile {
  private readonly file: StateFile<z.infer<typeof stored>>;

  constructor(readonly path: string) {
    this.file = new StateFile(path, { version: 1, schema: stored, redo: 'let the cache warm up by itself' });
  }

  /** Undefined if there is none. Rejects if it is damaged. */
  async read(): Promise<SavedMap | undefined> {
    const content = this.file.read();
    if (!content) return undefined;
    const ranks = new Map<string, Uint8Array>();
    // Each volume's ranks are rounded up to a byte.
    let leftBytes = LARGEST_MAP_BYTES + MAX_VOLUMES + 1;
    for (const { name, ranks: text } of content.volumes) {
      const bytes = await unpack(text, leftBytes);
      ranks.set(name, bytes);
      leftBytes -= bytes.length;
    }
    const model = content.lessons && new Uint8Array(await unpack(content.lessons, LARGEST_MAP_BYTES));
    return {
      cacheId: content.cache_id,
      policy: content.policy,
      cellBytes: content.cell_bytes,
      capacityBytes: content.capacity_bytes,
      ranks,
      model: model ? new Float32Array(model.buffer) : undefined,
    };
  }

  async write(map: SavedMap): Promise<void> {
    const volumes: { name: string; ranks: string }[] = [];
    for (const [name, ranks] of map.ranks) volumes.push({ name, ranks: await pack(ranks) });
    await this.file.write({
      cache_id: map.cacheId,
      cell_bytes: map.cellBytes,
      capacity_bytes: map.capacityBytes,
      volumes,
      policy: map.policy,
      lessons: map.model && (await pack(map.model)),
    });
  }
}
