// Stays connected to the controller, asks for a token, and says truly whether the page is live.

import { forgetToken, hasToken, probe, reportBug, setToken } from "./api.js";
import { byId, counted, element, moment, setChildren, setText } from "./page.js";

const RETRY_MS = 1500;
const PROBE_EVERY_MS = 2000;
const main = document.querySelector("main");
const signIn = byId("sign-in");
let connection = new AbortController();
let freshAt = null; // when the page was last known to be true
let isFresh = false;
let health = {}; // the answer of `/healthz` if that fails, and otherwise that of `/readyz`

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const next = (target, type) =>
  new Promise((resolve) => target.addEventListener(type, resolve, { once: true }));

export const isConnected = () => !connection.signal.aborted;
export const disconnect = () => connection.abort();

function show(status, trouble = "", leader = "") {
  setText(byId("connection"), status);
  document.body.dataset.connection = status.toLowerCase();
  const link = () => Object.assign(element("a", "", leader), { href: leader });
  setChildren(byId("trouble"), [trouble, leader], () => [
    trouble,
    /^https?:/.test(leader) ? link() : leader,
  ]);
  byId("trouble").hidden = !trouble;
  byId("lead").hidden = status !== "Live" || !health.term;
}

function showFailure(error) {
  const leader = error?.body?.leader;
  if (leader) return show("Standby", "This controller is a standby. The leader is ", leader);
  if (error?.status) return show("Unhealthy", `The controller answers: ${error.message}.`);
  const since = freshAt ? ` This is what it showed at ${moment(freshAt)}.` : "";
  show("Offline", `The controller does not answer.${since}`);
}

// The panels have been read since the connection was made.
export function markFresh() {
  if (!isConnected()) return;
  [isFresh, freshAt] = [true, Date.now()];
  const standbys = health.standbys ? counted(health.standbys, "standby") : "no standby";
  setText(byId("lead"), health.term ? `Leader, term ${health.term} · ${standbys}` : "");
  if (health.isFailing) showFailure({ status: 503, message: health.detail, body: health });
  else show("Live");
}

async function watchHealth(own) {
  while (!own.signal.aborted) {
    try {
      const [alive, ready] = await Promise.all([probe("healthz"), probe("readyz")]);
      health = alive.isFailing ? alive : ready;
      if (isFresh && own === connection) markFresh();
    } catch (error) {
      reportBug(error);
      own.abort();
    }
    await pause(PROBE_EVERY_MS);
  }
}

async function askForToken() {
  main.hidden = byId("totals").hidden = byId("alerts").hidden = byId("sign-out").hidden = true;
  signIn.hidden = false;
  show("Locked");
  setText(byId("sign-in-error"), hasToken() ? "The controller refused that token." : "");
  signIn.elements.token.focus();
  await next(signIn, "submit");
  setToken(signIn.elements.token.value.trim());
  signIn.reset();
  signIn.hidden = true;
}

export function unlock() {
  main.hidden = byId("totals").hidden = byId("alerts").hidden = false;
  byId("sign-out").hidden = !hasToken();
}

// `follow` gets an AbortController, and runs for as long as that connection lasts.
export async function keepConnected(follow) {
  signIn.addEventListener("submit", (event) => event.preventDefault());
  byId("sign-out").addEventListener("click", () => {
    forgetToken();
    location.reload();
  });
  // A browser allows six connections to a host, so a hidden tab gives its stream back.
  document.addEventListener("visibilitychange", () => document.hidden && disconnect());
  for (;;) {
    [connection, isFresh] = [new AbortController(), false];
    watchHealth(connection);
    const error = await Promise.race([
      follow(connection).catch(reportBug),
      next(connection.signal, "abort"),
    ]);
    disconnect();
    if (error?.status === 401) {
      await askForToken();
    } else if (document.hidden) {
      show("Connecting");
      await next(document, "visibilitychange");
    } else {
      showFailure(error);
      await pause(RETRY_MS);
    }
  }
}
