// The controller's REST API. The token lasts as long as the tab, and travels only in a header.

const TOKEN = "tollway-token";
const READ_MS = 20_000;
const CHANGE_MS = 120_000;
const PROBE_MS = 4000;
const SILENCE_MS = 40_000; // the stream has a heartbeat every 15 s

// Without a `status` there was no answer, so a change may or may not have been made.
export class ApiError extends Error {
  constructor(message, status, body = {}) {
    super(message);
    this.status = status;
    this.body = body;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);
export const requestPath = (id) => `requests/${encodeURIComponent(id)}`;

export function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== "");
  return `${path}?${new URLSearchParams(given)}`;
}

function lost() {
  throw new ApiError("The controller does not answer.");
}

// The header reports a lost connection; anything else belongs in the browser's console.
export function reportBug(error) {
  if (!(error instanceof ApiError)) reportError(error);
  return error;
}

async function send(path, { tag, ...options }) {
  const headers = {
    ...(hasToken() && { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` }),
    ...(tag && { "If-Match": tag }),
  };
  const answer = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store" }).catch(lost);
  if (answer.ok) return answer;
  const failure = await answer.json().catch(() => ({}));
  // A proxy's own error page says nothing of what the controller did.
  if (!failure.detail && answer.status >= 500) lost();
  const message = failure.detail ?? `The controller answered ${answer.status}.`;
  throw new ApiError(message, answer.status, failure);
}

// With a `tag`, the change is made only if the request still has that ETag.
export async function call(path, method = "GET", body = undefined, tag = undefined) {
  const signal = AbortSignal.timeout(method === "GET" ? READ_MS : CHANGE_MS);
  return (await send(path, { method, body: JSON.stringify(body), tag, signal })).json().catch(lost);
}

// A request with its ETag as `tag`, or null if the controller has none with this id.
export async function readRequest(id) {
  try {
    const answer = await send(requestPath(id), { signal: AbortSignal.timeout(READ_MS) });
    // A proxy that compresses marks the tag as weak.
    const tag = answer.headers.get("ETag")?.replace(/^W\//, "");
    return { ...(await answer.json().catch(lost)), tag };
  } catch (error) {
    if (error.status === 404) return null;
    throw error;
  }
}

// Asks `/healthz` or `/readyz`. A frozen controller keeps its connections open, hence the limit.
export async function probe(path) {
  const options = { cache: "no-store", signal: AbortSignal.timeout(PROBE_MS) };
  const answer = await fetch(path, options).catch(lost);
  return { ...(await answer.json().catch(lost)), isFailing: answer.status === 503 };
}

// A plain link could not send the token.
export async function download(path, name) {
  const href = URL.createObjectURL(await (await send(path, {})).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  URL.revokeObjectURL(href);
}

// Calls `onChange` with the new events, if any, whenever the stream says something, until it ends.
// EventSource is of no use here: it cannot send a token.
export async function watch(recent, onChange, connection) {
  const { body } = await send(`events?recent=${recent}`, { signal: connection.signal });
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ;) {
    const silence = setTimeout(() => connection.abort(), SILENCE_MS);
    const { done, value } = await reader
      .read()
      .catch(lost)
      .finally(() => clearTimeout(silence));
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    const events = lines.filter((line) => line.startsWith("data: "));
    onChange(events.map((line) => JSON.parse(line.slice("data: ".length))));
  }
}

// Wraps `load` so that an answer which a later one has overtaken is not shown.
export function latest(load, show) {
  let started = 0;
  let shown = 0;
  return async () => {
    const turn = ++started;
    const value = await load();
    if (turn < shown) return;
    shown = turn;
    show(value);
  };
}
