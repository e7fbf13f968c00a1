// Starts the panels, and keeps each of them up to date.

import { call, reportBug, watch } from "./api.js";
import * as chosen from "./chosen.js";
import { disconnect, isConnected, keepConnected, markFresh, pause, unlock } from "./connection.js";
import * as datacenters from "./datacenters.js";
import * as events from "./events.js";
import * as form from "./form.js";
import * as health from "./health.js";
import * as invoices from "./invoices.js";
import * as network from "./network.js";
import { byId, caller, count, counted, isCustomer, money, setFacts, setText } from "./page.js";
import * as profit from "./profit.js";
import * as requests from "./requests.js";
import * as tabs from "./tabs.js";
import * as timeline from "./timeline.js";
import * as usage from "./usage.js";

const REFRESH_MS = 400;
const COUNTS_MS = 2000;
const COUNTING_TABS = ["links", "functions", "instances", "usage"];

let topology = null;
let topologyVersion = null;
let lastChange = null;
let stale = false;
let refreshing = false;

async function readCaller() {
  const me = await call("me");
  // Nothing of one token's view may stay for another's.
  if (caller.role && (me.role !== caller.role || me.customer !== caller.customer))
    location.reload();
  if (me.slot !== caller.slot) form.dropQuote();
  Object.assign(caller, me);
  document.body.dataset.role = me.role;
  byId("account").hidden = !isCustomer();
  tabs.offer("invoices", me.currency);
  form.showChoices();
}

async function refreshAccount() {
  await readCaller();
  const { customer, functions, prices, currency, limits, slot, slot_seconds: seconds } = caller;
  const inCurrency = (amount) => `${amount} ${currency ?? ""}`.trim();
  setText(byId("setup"), customer);
  setFacts(byId("account-facts"), {
    Customer: customer,
    Slot: count(slot) + (seconds ? `; each lasts ${count(seconds)} s` : ""),
    Functions: functions.map((each) => `${each.name} (${count(each.size)} GHz)`).join(", "),
    "List prices": `${inCurrency(prices.compute)} for a GHz and ${inCurrency(prices.bandwidth)} for a Mbps, in each slot`,
    Limit: counted(limits.max_requests, "live request"),
  });
}

async function readTopology() {
  const [found] = await Promise.all([call("topology"), topology && readCaller()]);
  if (JSON.stringify(found) === JSON.stringify(topology)) return;
  topology = found;
  network.showTopology(topology);
  chosen.showTopology(topology);
}

function showTotals(state) {
  const currency = state.currency ? ` ${state.currency}` : "";
  for (const key of ["profit", "earned"])
    setText(byId(`total-${key}`), money(state[key]) + currency);
  for (const key of ["slot", "active", "scheduled", "admitted", "refused", "migrations"]) {
    setText(byId(`total-${key}`), count(state[key]));
  }
  byId("total-scheduled").parentElement.hidden = !state.scheduled;
  setText(byId("setup"), `${state.policy} · ${state.algorithm} · ${state.dataplane_kind}`);
}

async function refreshState() {
  const [state, history] = await Promise.all([call("state"), call("history")]);
  if (state.topology_version !== topologyVersion) {
    const isEdited = topologyVersion !== null;
    await readTopology();
    topologyVersion = state.topology_version;
    // The scenario may have changed again between the two calls.
    if (isEdited) return refreshState();
  }
  const drains = await datacenters.readDrains(state);
  const change = [state.slot, state.last_event, topologyVersion].join();
  if (change !== lastChange) form.dropQuote();
  lastChange = change;
  Object.assign(caller, { slot: state.slot, time: state.time });
  showTotals(state);
  tabs.offer("instances", state.instances.length);
  health.show(state);
  const measured = datacenters.measure(state, topology);
  datacenters.show(measured, drains);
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
      const overview = (isCustomer() ? refreshAccount() : refreshState()).then(timeline.refresh);
      await Promise.all([overview, requests.refresh(), chosen.refresh(), usage.refresh()]);
      markFresh();
    } catch (error) {
      // A customer at its limit of calls is still connected.
      if (reportBug(error).status === 429) stale = await pause(COUNTS_MS).then(isConnected);
      else disconnect();
    }
    await pause(Math.min(Math.max(REFRESH_MS, performance.now() - started), 5 * REFRESH_MS));
  }
  refreshing = false;
}

// The controller may be another one by now, so nothing that was read before is trusted.
async function follow(connection) {
  await readCaller();
  unlock();
  topologyVersion = null;
  events.forget();
  const onChange = (news) => {
    events.add(news);
    events.show();
    refreshSoon();
  };
  await watch(events.READ_BACK, onChange, connection);
}

function followLink({ target, detail }) {
  const { request, place } = target.dataset;
  if (request !== undefined) chosen.choose(request, { focus: detail === 0 });
  if (place === undefined) return;
  tabs.showNetwork();
  network.locate(JSON.parse(place));
}

// The first click of two may be answered before the second, which would order or undo something.
function ignoreRepeat(event) {
  const isRepeat = event.detail > 1 || (event.repeat && ["Enter", " "].includes(event.key));
  const changes = event.key ? ".changes, dialog" : ":is(.changes, dialog) button, button.changes";
  if (
    !isRepeat ||
    !event.target.closest(changes) ||
    (event.key === " " && event.target.matches("input"))
  )
    return;
  event.preventDefault();
  event.stopPropagation();
}

requests.start(chosen.choose);
chosen.start(refreshSoon);
form.start(chosen.choose);
datacenters.start(refreshSoon);
usage.start();
invoices.start();
tabs.start(() => {
  events.show();
  refreshSoon();
});
for (const filter of document.querySelectorAll(".filter"))
  filter.addEventListener("input", refreshSoon);
document.addEventListener("click", followLink);
for (const type of ["click", "keydown"]) document.addEventListener(type, ignoreRepeat, true);
// Loads and counters change without any event.
setInterval(() => COUNTING_TABS.some(tabs.isOpen) && isConnected() && refreshSoon(), COUNTS_MS);
keepConnected(follow);
