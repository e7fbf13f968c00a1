// What is wrong in the network, and the tables of links and function hosts.

import { badge, byId, cell, count, counted, element, price, setRows, setText } from "./page.js";
import { isOpen } from "./tabs.js";

const MOST_ROWS = 200;
const MOST_NAMED = 5;
const USUAL_COUNTERS = ["packets", "reply_packets", "dropped"];

const linkName = (link) => link.ends.join(" – ");
const withCause = (name, cause) => (cause ? `${name} (${cause})` : name);
const bothWays = (pair, format) => (pair ? pair.map(format).join(" / ") : "–");

function alert(names, one, many) {
  const more = names.length > MOST_NAMED ? ", …" : "";
  const named = names.slice(0, MOST_NAMED).join(", ") + more;
  return names.length && `${counted(names.length, one, many)}: ${named}`;
}

function showAlerts(state) {
  const switches = (is) =>
    state.switches.filter(is).map((each) => withCause(each.name, each.problem));
  const functions = (health) =>
    state.function_hosts
      .filter((each) => each.health === health)
      .map((each) => withCause(`${each.function} in ${each.datacenter}`, each.problem));
  const links = state.links.filter((link) => !link.up);
  const strangers = state.unknown_switches.map((each) => `${each.dpid} at ${each.address}`);
  const hosts = state.failed_hosts.map((each) => withCause(each.name, each.problem));
  const alerts = [
    alert(
      links.map((link) => withCause(linkName(link), link.problem)),
      "failed link",
    ),
    alert(
      switches((each) => each.health === "dead"),
      "dead switch",
      "dead switches",
    ),
    alert(
      switches((each) => each.health !== "dead" && !each.ready),
      "switch not ready",
      "switches not ready",
    ),
    alert(strangers, "unknown switch", "unknown switches"),
    alert(functions("down"), "failed function"),
    alert(functions("unmanaged"), "function without its agent", "functions without their agent"),
    alert(hosts, "host down", "hosts down"),
    state.interrupted && `${counted(state.interrupted, "request")} interrupted`,
  ].filter(Boolean);
  if (byId("alerts").textContent === alerts.join("")) return;
  byId("alerts").replaceChildren(...alerts.map((text) => element("p", "", text)));
}

// A large network has thousands of rows, so the faulty and then the busiest ones are shown.
function showTable(name, items, { isFaulty, load, cells }) {
  const first = items.length > MOST_ROWS ? items.toSorted((a, b) => load(b) - load(a)) : items;
  const shown = first.toSorted((a, b) => isFaulty(b) - isFaulty(a)).slice(0, MOST_ROWS);
  setRows(byId(name), shown, cells);
  const hidden = items.length - shown.length;
  setText(byId(`${name}-more`), hidden ? `${count(hidden)} more, all less busy.` : "");
}

const LINKS = {
  isFaulty: (link) => !link.up,
  load: (link) => Math.max(...link.reserved),
  cells: (link) => [
    cell("name", linkName(link)),
    cell("", link.up ? badge("up") : badge("down")),
    cell("number", link.capacity === null ? "–" : count(link.capacity)),
    cell("number", bothWays(link.reserved, count)),
    cell("number", bothWays(link.measured, count)),
    cell("number", bothWays(link.price, price)),
    cell("words", link.problem ?? ""),
  ],
};

const FUNCTION_HOSTS = {
  isFaulty: (host) => host.health !== "up",
  load: (host) => host.counters.packets ?? 0,
  cells: ({ counters, ...host }) => [
    cell("name", host.datacenter),
    cell("name", host.mode === "agent" ? host.function : `${host.function} (${host.mode})`),
    cell("", badge(host.health)),
    ...USUAL_COUNTERS.map((name) => cell("number", name in counters ? count(counters[name]) : "–")),
    cell(
      "words",
      host.problem ??
        Object.entries(counters)
          .filter(([name]) => !USUAL_COUNTERS.includes(name))
          .map(([name, number]) => `${name} ${count(number)}`)
          .join(", "),
    ),
  ],
};

export function show(state) {
  showAlerts(state);
  if (isOpen("links")) showTable("links", state.links, LINKS);
  if (isOpen("functions")) showTable("functions", state.function_hosts, FUNCTION_HOSTS);
}
