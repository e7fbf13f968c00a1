// The controller's REST API. The token lasts as long as the tab, and travels only in a header.

const TOKEN = "tollway-token";

export class ApiError extends Error {
  constructor(message, status, body = {}) {
    super(message);
    this.status = status;
    this.body = body;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const requestPath = (id) => `requests/${encodeURIComponent(id)}`;

function lost() {
  throw new ApiError("The controller does not answer.");
}

async function send(path, options) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const answer = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store" }).catch(lost);
  if (answer.ok) return answer;
  const failure = await answer.json().catch(() => ({}));
  const message = failure.detail ?? `The controller answered ${answer.status}.`;
  throw new ApiError(message, answer.status, failure);
}

export async function call(path, method = "GET", body = undefined) {
  return (await send(path, { method, body: JSON.stringify(body) })).json().catch(lost);
}

// A plain link could not send the token.
export async function download(path, name) {
  const href = URL.createObjectURL(await (await send(path, {})).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  URL.revokeObjectURL(href);
}

// Calls `onChange` whenever the event stream says anything, until the stream ends.
// EventSource is of no use here: it cannot send a token.
export async function watch(onChange, signal) {
  const reader = (await send("events", { signal })).body.getReader();
  while (!(await reader.read().catch(lost)).done) onChange();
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
