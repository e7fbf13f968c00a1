// Connects to the controller and keeps every panel up to date.

import { ApiError, call, hasToken, setToken, watch } from "./api.js";
import * as chosen from "./chosen.js";
import * as datacenters from "./datacenters.js";
import * as form from "./form.js";
import * as health from "./health.js";
import * as network from "./network.js";
import { byId, count, money, setText } from "./page.js";
import * as profit from "./profit.js";
import * as requests from "./requests.js";
import * as tabs from "./tabs.js";
import * as usage from "./usage.js";

const REFRESH_MS = 400;
const RETRY_MS = 1500;
const COUNTS_MS = 2000;
const main = document.querySelector("main");
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const next = (target, type) =>
  new Promise((resolve) => target.addEventListener(type, resolve, { once: true }));

let topology = null;
let topologyVersion = null;
let stream = new AbortController();
let stale = false;
let refreshing = false;

function showConnection(text) {
  setText(byId("connection"), text);
  document.body.dataset.connection = text.toLowerCase();
}

// A lost connection is expected; anything else belongs in the browser's console.
function reportBug(error) {
  if (!(error instanceof ApiError)) reportError(error);
  return error;
}

async function refreshState() {
  const [state, history] = await Promise.all([call("state"), call("history")]);
  if (state.topology_version !== topologyVersion) await reloadIfEdited();
  topologyVersion = state.topology_version;
  for (const key of ["profit", "earned"]) setText(byId(`total-${key}`), money(state[key]));
  for (const key of ["slot", "active", "admitted", "refused", "migrations"]) {
    setText(byId(`total-${key}`), count(state[key]));
  }
  setText(byId("setup"), `${state.policy} · ${state.algorithm} · ${state.dataplane_kind}`);
  health.show(state);
  const measured = datacenters.measure(state, topology);
  datacenters.show(measured);
  network.showState(state, measured);
  profit.show(history);
}

// Changes that come in a burst share one refresh, and a slow controller is asked less often.
async function refreshSoon() {
  stale = true;
  if (refreshing) return;
  refreshing = true;
  while (stale) {
    stale = false;
    const started = performance.now();
    try {
      await Promise.all([refreshState(), requests.refresh(), chosen.refresh(), usage.refresh()]);
      if (!stream.signal.aborted) showConnection("Live");
    } catch (error) {
      reportBug(error);
      stream.abort();
    }
    await pause(Math.min(Math.max(REFRESH_MS, performance.now() - started), 5 * REFRESH_MS));
  }
  refreshing = false;
}

// Another network leaves nothing on the page true.
async function reloadIfEdited() {
  const found = await call("topology");
  if (!topology || JSON.stringify(found) === JSON.stringify(topology)) return found;
  location.reload();
  return new Promise(() => {});
}

async function connect() {
  const found = await reloadIfEdited();
  main.hidden = byId("totals").hidden = false;
  if (!topology) {
    topology = found;
    network.start(topology);
    requests.start(chosen.choose);
    chosen.start(topology, refreshSoon);
    form.start(topology, chosen.choose);
    datacenters.start(refreshSoon);
    usage.start(refreshSoon);
    tabs.start(refreshSoon);
    // Loads and counters change without any event.
    const isCounting = () => !tabs.isOpen("requests") && !stream.signal.aborted;
    setInterval(() => isCounting() && refreshSoon(), COUNTS_MS);
  }
  await watch(refreshSoon, stream.signal);
}

async function askForToken() {
  const signIn = byId("sign-in");
  main.hidden = byId("totals").hidden = true;
  signIn.hidden = false;
  showConnection("Locked");
  setText(byId("sign-in-error"), hasToken() ? "The controller refused that token." : "");
  signIn.elements.token.focus();
  await next(signIn, "submit");
  setToken(signIn.elements.token.value.trim());
  signIn.reset();
  signIn.hidden = true;
}

byId("sign-in").addEventListener("submit", (event) => event.preventDefault());
// A browser allows six connections to a host, so a hidden tab gives its stream back.
document.addEventListener("visibilitychange", () => document.hidden && stream.abort());

for (;;) {
  stream = new AbortController();
  const error = await connect().catch(reportBug);
  stream.abort();
  if (error?.status === 401) {
    await askForToken();
  } else if (document.hidden) {
    await next(document, "visibilitychange");
  } else {
    showConnection("Offline");
    await pause(RETRY_MS);
  }
}
