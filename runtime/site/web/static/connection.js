// The live stream. It notices silence as well as errors, and never gives up.

import { get, hasToken, keepToken, request } from "./client.js";

const SILENCE = 2000; // Four statuses missed.
const GIVE_UP = 8000;
const GRACE = 400;
const RETRY = 1000;

/** "connecting", "live", "lost", or "locked" when reading needs a token that we lack. */
export const connection = { state: "connecting", reason: "", project: null, status: null };

const listeners = new Set();
let attempt = new AbortController();

/** Gives the function that ends the listening. */
export function onChange(listener) {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

function change(news) {
  Object.assign(connection, news);
  for (const listener of listeners) listener(connection);
}

/** Fetch the project again, as after a change of token or of settings. */
export async function refreshProject() {
  change({ project: await get("api/project") });
}

export async function stayConnected() {
  for (;;) {
    attempt = new AbortController();
    try {
      await listen(attempt);
      change({ state: "lost", reason: "" });
    } catch (error) {
      if (error.status === 401 && hasToken()) {
        keepToken(null); // It was replaced, or is another controller's.
        continue;
      }
      if (error.status === 401) change({ state: "locked", project: null, status: null });
      else change({ state: "lost", reason: error.status ? error.message : "" });
    }
    attempt.abort();
    await new Promise((resolve) => setTimeout(resolve, RETRY));
  }
}

export const reconnect = () => attempt.abort();

async function listen(control) {
  const { signal } = control;
  let timers = [];
  // If it was the page that stalled, a second wait lets it read what came in the meantime.
  const after = (delay, act) =>
    timers.push(setTimeout(() => timers.push(setTimeout(act, GRACE)), delay - GRACE));
  const heard = () => {
    timers.forEach(clearTimeout);
    timers = [];
    after(SILENCE, () => connection.state === "live" && change({ state: "lost" }));
    after(GIVE_UP, () => control.abort());
  };
  try {
    heard();
    let fresh = { project: await get("api/project", { signal }) };
    for await (const status of events(await request("api/stream", { signal }))) {
      heard();
      change({ state: "live", reason: "", status, ...fresh });
      fresh = {};
    }
  } finally {
    timers.forEach(clearTimeout);
  }
}

/** The newest whole event of each chunk; older ones are of no use to a page that fell behind. */
async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return;
    const parts = (pending + value).split("\n\n");
    pending = parts.pop();
    if (parts.length) yield JSON.parse(parts.at(-1).slice("data: ".length));
  }
}
