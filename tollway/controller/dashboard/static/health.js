// What is wrong in the network, and the tables of links and function hosts.

import { affectedBy, forgetFault } from "./events.js";
import {
  badge,
  byId,
  cell,
  count,
  counted,
  element,
  listed,
  moment,
  percent,
  placeLink,
} from "./page.js";
import { price, requestLink, setChildren, setRows, setText } from "./page.js";
import { isOpen } from "./tabs.js";

const MOST_ROWS = 200;
const MOST_NAMED = 5;
const USUAL_COUNTERS = ["packets", "reply_packets", "dropped"];
let faults = new Set();

const linkName = (link) => link.ends.join(" – ");
const bothWays = (pair, format) => (pair ? pair.map(format).join(" / ") : "–");
const megabytes = (bytes) => count(Math.round(bytes / 1e6));

// `fault` is the name by which events know the part.
const part = (name, places, problem, fault) => ({
  name,
  places,
  problem,
  fault,
  ...affectedBy(fault),
});

function faultyParts(state) {
  const switches = (is) =>
    state.switches
      .filter(is)
      .map(({ name, problem }) => part(name, [name], problem, `switch ${name}`));
  const functions = (health) =>
    state.function_hosts
      .filter((each) => each.health === health)
      .map((each) => {
        const name = `${each.function} in ${each.datacenter}`;
        return part(name, [each.datacenter], each.problem, health === "down" && name);
      });
  const links = state.links
    .filter((link) => !link.up)
    .map((link) =>
      part(linkName(link), link.ends, link.problem, `link ${link.ends.toSorted().join(" – ")}`),
    );
  const hosts = state.failed_hosts.map(({ name, problem }) =>
    part(name, [name], problem, `host ${name}`),
  );
  const strangers = state.unknown_switches.map((each) => part(`${each.dpid} at ${each.address}`));
  return [
    [links, "failed link"],
    [switches((each) => each.health === "dead"), "dead switch", "dead switches"],
    [
      switches((each) => each.health !== "dead" && !each.ready),
      "switch not ready",
      "switches not ready",
    ],
    [strangers, "unknown switch", "unknown switches"],
    [functions("down"), "failed function"],
    [functions("unmanaged"), "function without its agent", "functions without their agent"],
    [hosts, "host down", "hosts down"],
  ].filter(([parts]) => parts.length);
}

function describePart({ name, places, problem, moved, interrupted, cost, time }) {
  const links = (verb, ids) =>
    ids.length ? [verb, ...listed(ids.map(requestLink), MOST_NAMED)] : [];
  return [
    places ? placeLink(name, ...places) : name,
    problem ? ` (${problem})` : "",
    time ? `; at ${moment(time)} it` : "",
    ...links(" moved ", moved),
    cost ? ` at a cost of ${cost}` : "",
    ...links(moved.length ? " and interrupted " : " interrupted ", interrupted),
  ];
}

function showAlerts(state) {
  const kinds = faultyParts(state);
  const before = faults;
  faults = new Set(kinds.flatMap(([parts]) => parts.map((each) => each.fault)));
  for (const fault of before) if (!faults.has(fault)) forgetFault(fault);
  const counts = [
    state.interrupted && `${counted(state.interrupted, "request")} interrupted`,
    state.at_risk && `${counted(state.at_risk, "booking")} at risk`,
  ].filter(Boolean);
  setChildren(byId("alerts"), [kinds, counts], () => [
    ...kinds.map(([parts, ...words]) =>
      element(
        "p",
        "",
        `${counted(parts.length, ...words)}: `,
        ...listed(parts.map(describePart), MOST_NAMED),
      ),
    ),
    ...counts.map((text) => element("p", "", text)),
  ]);
}

// A large network has thousands of rows, so the faulty and then the busiest ones are shown.
function showTable(name, all, { words, isFaulty, load, cells }) {
  const wanted = byId(`${name}-filter`)
    .value.toLowerCase()
    .split(/[\s–]+/);
  const items = all.filter((item) =>
    wanted.every((word) => words(item).toLowerCase().includes(word)),
  );
  const first = items.length > MOST_ROWS ? items.toSorted((a, b) => load(b) - load(a)) : items;
  const shown = first.toSorted((a, b) => isFaulty(b) - isFaulty(a)).slice(0, MOST_ROWS);
  setRows(byId(name), shown, cells);
  const hidden = items.length - shown.length;
  setText(
    byId(`${name}-more`),
    hidden ? `${count(hidden)} more, all less busy.` : shown.length ? "" : "Nothing matches.",
  );
}

const LINKS = {
  words: linkName,
  isFaulty: (link) => link.up === false,
  load: (link) => Math.max(...link.reserved),
  cells: (link) => [
    cell("name", placeLink(linkName(link), ...link.ends)),
    cell("", link.kind ? "–" : badge(link.up ? "up" : "down")),
    cell("number", link.capacity === null ? "–" : count(link.capacity)),
    cell("number", bothWays(link.reserved, count)),
    cell("number", bothWays(link.measured, count)),
    cell("number", bothWays(link.price, price)),
    cell("words", link.problem ?? ""),
  ],
};

const FUNCTION_HOSTS = {
  words: (host) => `${host.datacenter} ${host.function}`,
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

const INSTANCES = {
  words: (each) => `${each.datacenter} ${each.function} ${each.request ?? ""}`,
  isFaulty: (each) => Boolean(each.problem),
  load: (each) => each.cpu,
  cells: (each) => [
    cell("name", each.datacenter),
    cell("name", `${each.function} ${each.number}`),
    cell("", badge(each.problem ? "down" : each.state)),
    cell("name", each.request ? requestLink(each.request) : ""),
    cell(
      "number",
      each.cpu_limit
        ? `${percent(each.cpu / each.cpu_limit)} of ${count(each.cpu_limit)}`
        : count(each.cpu),
    ),
    cell(
      "number",
      [each.memory_bytes, each.memory_limit_bytes ?? []].flat().map(megabytes).join(" of "),
    ),
    cell("number", count(each.restarts)),
    cell("words", each.problem ?? ""),
  ],
};

export function show(state) {
  showAlerts(state);
  if (isOpen("links")) showTable("links", [...state.links, ...state.access_links], LINKS);
  if (isOpen("functions")) showTable("functions", state.function_hosts, FUNCTION_HOSTS);
  if (isOpen("instances")) showTable("instances", state.instances, INSTANCES);
}
