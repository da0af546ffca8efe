// Chunks of a sharded Zarr array, fetched by ranges and kept for a while.

import { request } from "../lib/api.js";
import { verified } from "./crc32c.js";

const CACHE_BYTES = 512 * 2 ** 20;
const LONGEST_RANGE = 4 * 2 ** 20;
const PARALLEL = 3;

const cache = new Map(); // the least recently used comes first
let cachedBytes = 0;

function recall(key) {
  const value = cache.get(key);
  if (cache.delete(key)) cache.set(key, value);
  return value;
}

function keep(key, value) {
  cachedBytes += value.byteLength - (recall(key)?.byteLength ?? 0);
  cache.set(key, value);
  for (const [oldest, { byteLength }] of cache) {
    if (cachedBytes <= CACHE_BYTES) break;
    cache.delete(oldest);
    cachedBytes -= byteLength;
  }
  return value;
}

export class ShardedArray {
  /** `metadata` is the array's zarr.json. Shapes and places are [z, y, x]; a shard holds one channel. */
  constructor(path, metadata) {
    const { chunk_shape: chunk, codecs } = metadata.codecs[0].configuration;
    if (codecs?.map(({ name }) => name).join() !== "bytes,crc32c" || metadata.data_type !== "float32") {
      throw new Error("This result is stored in a way that the viewer does not know.");
    }
    this.path = path;
    [this.channels, ...this.shape] = metadata.shape;
    this.chunk = chunk.slice(1);
    this.perShard = metadata.chunk_grid.configuration.chunk_shape.slice(1).map((n, axis) => n / this.chunk[axis]);
  }

  /** Calls `take(place, values)` for the chunk at each of `places`, in any order. */
  async read(channel, places, take, signal) {
    const missing = new Map();
    for (const place of places) {
      const shard = `${this.path}/c/${channel}/${place.map((n, axis) => Math.floor(n / this.perShard[axis])).join("/")}`;
      const slot = place.reduce((sum, n, axis) => sum * this.perShard[axis] + (n % this.perShard[axis]), 0);
      const values = recall(`${shard}#${slot}`);
      if (values) take(place, values);
      else if (missing.has(shard)) missing.get(shard).push({ place, slot });
      else missing.set(shard, [{ place, slot }]);
    }
    const queue = missing.entries();
    const work = async () => {
      for (const [shard, chunks] of queue) await this.#fetch(shard, chunks, take, signal);
    };
    await Promise.all(Array.from({ length: PARALLEL }, work));
  }

  async #fetch(shard, chunks, take, signal) {
    const range = (bytes) => request(shard, { signal, headers: { Range: `bytes=${bytes}` } });
    const indexBytes = 16 * this.perShard.reduce((a, b) => a * b) + 4;
    const index = recall(shard) ?? keep(shard, new BigUint64Array(verified(await range(`-${indexBytes}`))));
    const located = chunks.map((chunk) => {
      const [start, length] = [...index.subarray(2 * chunk.slot, 2 * chunk.slot + 2)].map(Number);
      return { ...chunk, start, stop: start + length };
    });
    for (const run of adjacentRuns(located)) {
      const first = run[0].start;
      const bytes = await range(`${first}-${run.at(-1).stop - 1}`);
      for (const { place, slot, start, stop } of run) {
        take(place, keep(`${shard}#${slot}`, new Float32Array(verified(bytes.slice(start - first, stop - first)))));
      }
    }
  }
}

/** Chunks that follow each other in the file share a request. */
function adjacentRuns(chunks) {
  const runs = [];
  for (const chunk of chunks.sort((a, b) => a.start - b.start)) {
    const run = runs.at(-1);
    if (run?.at(-1).stop === chunk.start && chunk.stop - run[0].start <= LONGEST_RANGE) run.push(chunk);
    else runs.push([chunk]);
  }
  return runs;
}
