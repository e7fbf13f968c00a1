// Connects to the controller and keeps every panel up to date.

import { ApiError, call, hasToken, setToken, watch } from "./api.js";
import * as chosen from "./chosen.js";
import * as datacenters from "./datacenters.js";
import * as form from "./form.js";
import * as network from "./network.js";
import { byId, count, counted, element, money, setText } from "./page.js";
import * as profit from "./profit.js";
import * as requests from "./requests.js";

const REFRESH_MS = 400;
const RETRY_MS = 1500;
const main = document.querySelector("main");
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const next = (target, type) =>
  new Promise((resolve) => target.addEventListener(type, resolve, { once: true }));

let topology = null;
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

function some(items) {
  return items.slice(0, 5).join(", ") + (items.length > 5 ? ", …" : "");
}

function showAlerts(state) {
  const links = state.failed_links.map((ends) => ends.join(" – "));
  const switches = state.switches
    .filter((each) => !each.ready)
    .map((each) => (each.problem ? `${each.name} (${each.problem})` : each.name));
  const alerts = [
    links.length && `${counted(links.length, "failed link")}: ${some(links)}`,
    switches.length &&
      `${counted(switches.length, "switch", "switches")} not ready: ${some(switches)}`,
    state.interrupted && `${counted(state.interrupted, "request")} interrupted`,
  ].filter(Boolean);
  if (byId("alerts").textContent === alerts.join("")) return;
  byId("alerts").replaceChildren(...alerts.map((text) => element("p", "", text)));
}

async function refreshState() {
  const [state, history] = await Promise.all([call("state"), call("history")]);
  setText(byId("total-profit"), money(state.profit));
  for (const key of ["slot", "active", "admitted", "refused", "migrations"]) {
    setText(byId(`total-${key}`), count(state[key]));
  }
  setText(byId("setup"), `${state.policy} · ${state.algorithm} · ${state.dataplane}`);
  showAlerts(state);
  const sites = datacenters.measure(state, topology);
  datacenters.show(sites);
  network.showState(state, sites);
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
      await Promise.all([refreshState(), requests.refresh(), chosen.refresh()]);
      if (!stream.signal.aborted) showConnection("Live");
    } catch (error) {
      reportBug(error);
      stream.abort();
    }
    await pause(Math.min(Math.max(REFRESH_MS, performance.now() - started), 5 * REFRESH_MS));
  }
  refreshing = false;
}

async function connect() {
  const found = await call("topology");
  // A controller that came back with another network leaves nothing on the page true.
  if (topology && JSON.stringify(found) !== JSON.stringify(topology)) location.reload();
  main.hidden = byId("totals").hidden = false;
  if (!topology) {
    topology = found;
    network.start(topology);
    requests.start(chosen.choose);
    chosen.start(topology, refreshSoon);
    form.start(topology, chosen.choose);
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
