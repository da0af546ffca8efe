// Sends a zipped scan in parts, and goes on from where a lost connection, a sign-out or a closed tab left it.

import { api, pathOf, unlessAbsent } from "../lib/api.js";
import { pause } from "../lib/poll.js";

// Parts grow while they go quickly and shrink when they do not, so that progress shows on any link.
const FIRST_PART_BYTES = 64 * 2 ** 10;
const LEAST_PART_BYTES = 16 * 2 ** 10;
const MOST_PART_BYTES = 64 * 2 ** 20;
const QUICK_PART_MS = 2000;
const CHECK_POLL_MS = 1000;

/**
 * The ready dataset that `file` becomes. `report` is given the `fraction` that has arrived, and the `trouble` that holds
 * the upload up, if there is any. Ending `signal` discards the upload. It rests while `owner` is signed out.
 */
export async function uploadScan(file, owner, signal, report) {
  const memory = `polytomo_upload ${JSON.stringify([owner, file.name, file.size, file.lastModified])}`;
  if (!file.size) throw new Error(`${file.name} is empty, or a folder. Zip the scan first.`);
  const send = (path, options) => api(path, { owner, signal, ...options });
  const persist = (call) => persisting(call, signal, (trouble) => report({ trouble }));
  const upload = await persist(() => begin(file, localStorage.getItem(memory), send));
  localStorage.setItem(memory, upload.id);
  try {
    await sendParts(file, upload, persist, send, report);
    const dataset = await persist(() => send("datasets", { json: { upload: upload.id }, slow: true }));
    return await checked(dataset, persist, send);
  } catch (error) {
    api(pathOf("datasets", upload.id), { method: "DELETE", owner }).catch(() => {}); // or else it expires
    throw error;
  } finally {
    localStorage.removeItem(memory);
  }
}

/** Outlasts all that can pass: a lost connection, a service that is out of order, and being signed out. */
async function persisting(call, signal, onTrouble) {
  for (;;) {
    signal.throwIfAborted();
    try {
      const answer = await call();
      onTrouble(null);
      return answer;
    } catch (error) {
      if (!error.temporary && error.status !== 401) throw error;
      onTrouble(error);
    }
    await pause();
  }
}

/** The upload of this file that a closed tab left unfinished, or a new one. */
async function begin(file, unfinished, send) {
  const upload = unfinished && (await send(pathOf("uploads", unfinished)).catch(unlessAbsent));
  return upload || send("uploads", { json: { size: file.size, name: file.name.slice(0, 200) } });
}

async function sendParts(file, { id, offset }, persist, send, report) {
  const path = pathOf("uploads", id);
  let partBytes = FIRST_PART_BYTES;
  let broken = false;
  async function sendPart() {
    if (broken) ({ offset } = await send(path));
    if (offset === file.size) return;
    const [body, started] = [await read(file, offset, partBytes), performance.now()];
    [broken, partBytes] = [true, Math.max(body.byteLength / 2, LEAST_PART_BYTES)];
    try {
      ({ offset } = await send(path, { method: "PATCH", headers: { "Upload-Offset": offset }, body }));
    } catch (error) {
      if (error.status === 409) return pause(); // the service is still storing a part that broke off
      throw error;
    }
    broken = false;
    if (performance.now() - started < QUICK_PART_MS) partBytes = Math.min(2 * body.byteLength, MOST_PART_BYTES);
  }
  while (offset < file.size) {
    report({ fraction: offset / file.size });
    await persist(sendPart);
  }
  report({ fraction: 1 });
}

/** Read before it is sent, since a file that has gone would else look like a lost connection. */
function read(file, start, bytes) {
  return file
    .slice(start, start + Math.floor(bytes))
    .arrayBuffer()
    .catch(() => Promise.reject(new Error(`${file.name} cannot be read. Is it a folder, or was it changed or moved?`)));
}

async function checked(dataset, persist, send) {
  while (dataset.state === "checking") {
    await pause(CHECK_POLL_MS);
    dataset = await persist(() => send(pathOf("datasets", dataset.id)));
  }
  if (dataset.state !== "ready") throw new Error(dataset.error);
  return dataset;
}
