// The chosen request: its facts and packet counts, and the buttons that change, migrate or end it.

import { call, latest, requestPath } from "./api.js";
import { showRoute } from "./network.js";
import { byId, chainOf, count, counted, element, money, numberIn } from "./page.js";
import { setOptions, setText, settingsIn } from "./page.js";
import { focusChosen, markChosen } from "./requests.js";

const COUNTS_MS = 1000;
const card = byId("chosen");
const change = byId("change").elements;
let topology = null;
let chosen = null;

const isLive = (request) => ["active", "interrupted"].includes(request?.state);
const volume = (packets, bytes) =>
  [packets !== null && counted(packets, "packet"), bytes !== null && counted(bytes, "byte")]
    .filter(Boolean)
    .join(", ") || "not counted";

function describeMatch(match) {
  const address = (host, port) => (port ? `${host}:${port}` : host);
  const protocol =
    match.protocol === "any" && (match.source_port || match.destination_port)
      ? "tcp, udp"
      : match.protocol;
  return `${protocol} ${address(match.source_ip, match.source_port)} → ${address(match.destination_ip, match.destination_port)}`;
}

function facts(request) {
  const { traffic, placements } = request;
  const asked = `${chainOf(request)}, ${count(request.bandwidth)} Mbps, ${counted(request.duration, "slot")} from slot ${count(request.slot)}`;
  if (!request.admitted) {
    return {
      Ends: `${request.source} → ${request.destination}`,
      Asked: asked,
      Reason: request.detail ?? request.reason,
    };
  }
  const dropped = traffic && traffic.dropped_packets + traffic.dropped_reply_packets;
  return {
    Interrupted: request.cause,
    Asked: asked,
    Customer: request.customer,
    Pays: `${money(request.revenue)}, for a profit of ${money(request.profit)}`,
    Settings: request.config && JSON.stringify(request.config),
    "Runs in": placements.map((each) => `${each.datacenter} (${each.instance})`).join(" › "),
    Pinned: request.pinned && "no policy moves it",
    Route: request.path.join(" → ") || "none at present",
    Match: request.match && describeMatch(request.match),
    Traffic: traffic ? volume(traffic.packets, traffic.bytes) : "not counted",
    Replies: traffic && volume(traffic.reply_packets, traffic.reply_bytes),
    Dropped: dropped && `${counted(dropped, "packet")} above the bandwidth`,
  };
}

function showFacts(request) {
  const list = byId("facts");
  const texts = Object.entries(facts(request))
    .filter(([, text]) => text)
    .flat();
  if (list.children.length !== texts.length) {
    list.replaceChildren(...texts.map((_, index) => element(index % 2 ? "dd" : "dt")));
  }
  texts.forEach((text, index) => setText(list.children[index], text));
}

function showTargets() {
  const position = byId("move-what").value;
  const moving = position ? [chosen.placements[position]] : chosen.placements;
  const targets = topology.datacenters.filter(
    (datacenter) =>
      moving.every((each) => Object.hasOwn(datacenter.functions, each.function)) &&
      moving.some((each) => each.datacenter !== datacenter.name),
  );
  setOptions(
    byId("move-to"),
    targets.map((datacenter) => [datacenter.name, `to ${datacenter.name}`]),
  );
  byId("move-to").hidden = byId("migrate").hidden = !targets.length;
}

function show(request) {
  if (request.id !== chosen?.id) return;
  chosen = request;
  setText(byId("chosen-title"), `Request ${request.id}`);
  setText(byId("chosen-state"), request.state);
  byId("chosen-state").className = `state ${request.state}`;
  showFacts(request);
  const steps = request.placements.map((each, position) => [position, each.function]);
  setOptions(byId("move-what"), [["", "whole chain"], ...steps]);
  byId("move-what").hidden = steps.length < 2;
  showTargets();
  if (!isLive(request) && byId("actions").contains(document.activeElement)) card.focus();
  byId("actions").hidden = byId("change").hidden = byId("trace").hidden = !isLive(request);
  change.duration.placeholder = request.duration;
  change.bandwidth.placeholder = request.bandwidth;
  showRoute(request);
}

async function reread() {
  const known = chosen;
  return known && call(requestPath(known.id)).catch(() => known);
}

export const refresh = latest(reread, (request) => request && show(request));

function report(text, className = "") {
  byId("action-result").className = className;
  setText(byId("action-result"), text);
}

function reportFailure({ message, body }) {
  const least = body?.acceptable_payment;
  report(least ? `${message} A total of ${money(least)} would do.` : message, "error");
}

async function amend() {
  const amended = await call(requestPath(chosen.id), "PATCH", {
    duration: numberIn(change.duration),
    bandwidth: numberIn(change.bandwidth),
    payment: numberIn(change.payment),
    config: settingsIn(change.config),
  });
  byId("change").reset();
  report(`Changed. It pays ${money(amended.revenue)} in all.`);
}

export function choose(request, { focus = false } = {}) {
  chosen = request;
  card.hidden = !request;
  report("");
  byId("change").reset();
  markChosen(request?.id);
  if (!request) return showRoute(null);
  show(request);
  if (focus) card.focus();
  refresh();
}

function close() {
  if (card.contains(document.activeElement)) focusChosen();
  choose(null);
}

export function start(network, onChange) {
  topology = network;
  const act = (route, method, body) => {
    report("");
    call(requestPath(chosen.id) + route, method, body).then(onChange, reportFailure);
  };
  byId("change").addEventListener("submit", (event) => {
    event.preventDefault();
    amend().then(onChange, reportFailure);
  });
  byId("trace").addEventListener("click", () => {
    report("Watching its packets…", "muted");
    const trace = call(`traces/${encodeURIComponent(chosen.id)}`);
    trace.then(({ summary }) => report(summary), reportFailure);
  });
  byId("end").addEventListener("click", () => act("", "DELETE"));
  byId("migrate").addEventListener("click", () => {
    const position = byId("move-what").value;
    act("/migrate", "POST", {
      datacenter: byId("move-to").value,
      ...(position && { position: Number(position) }),
    });
  });
  byId("move-what").addEventListener("change", showTargets);
  byId("close").addEventListener("click", close);
  document.addEventListener("keydown", (event) => event.key === "Escape" && close());
  // Packets pass without any event.
  setInterval(() => chosen?.traffic && !document.hidden && refresh(), COUNTS_MS);
}
