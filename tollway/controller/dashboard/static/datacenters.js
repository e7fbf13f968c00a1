// The list of data centres. Each opens to show its resources, its instances and its drain.

import { call } from "./api.js";
import { byId, count, counted, element, listed, percent, price, requestLink } from "./page.js";
import { setChildren, setText } from "./page.js";

const MOST_NAMED = 20;
let rows = [];
let onChange = null;
const drainPath = (name) => `datacenters/${encodeURIComponent(name)}/drain`;
const total = (counts, weight = () => 1) =>
  Object.entries(counts).reduce((sum, [name, number]) => sum + number * weight(name), 0);

// Adds to each data centre what its instances take of each resource, and of the scarcest one.
export function measure(state, topology) {
  const functions = new Map(topology.functions.map((each) => [each.name, each]));
  return state.datacenters.map((datacenter) => {
    const use = (unit, capacity, need) => {
      const [live, idle] = [datacenter.live, datacenter.idle].map((counts) =>
        total(counts, (name) => need(functions.get(name))),
      );
      return {
        unit,
        capacity,
        live,
        idle,
        liveShare: live / (capacity || 1),
        idleShare: idle / (capacity || 1),
      };
    };
    const uses = [
      use("GHz", datacenter.capacity, (each) => each.size),
      ...Object.entries(datacenter.resources).map(([name, { capacity }]) =>
        use(
          name === "memory" ? "GB of memory" : name,
          capacity,
          (each) => each.resources?.[name] ?? 0,
        ),
      ),
    ];
    const { liveShare, idleShare } = uses.reduce((a, b) => (b.liveShare > a.liveShare ? b : a));
    const shared = Object.keys(datacenter.live).filter((name) => functions.get(name).throughput);
    return { ...datacenter, uses, shared, liveShare, idleShare };
  });
}

// By the name of each drained data centre, the requests that still run there.
export async function readDrains(state) {
  const drained = state.datacenters.filter((each) => each.drained && total(each.live));
  const drains = await Promise.all(drained.map(({ name }) => call(drainPath(name))));
  return new Map(drains.map((drain) => [drain.datacenter, drain.staying]));
}

function addRow(datacenter, open) {
  const [note, use, cost, live, idle] = Array.from({ length: 5 }, () => element("span"));
  const bars = [element("i", "live"), element("i", "idle")];
  const meter = element("span", "use", element("span", "meter", ...bars), use);
  const name = element("span", "", datacenter.name, note);
  const summary = element("summary", "datacenter", name, meter, cost, live, idle);
  const [outcome, drain, details] = [
    element("span", "grow"),
    element("button", "changes"),
    element("div"),
  ];
  const breakdown = element("div", "breakdown", details, element("div", "bar", outcome, drain));
  const box = element("details", "", summary, breakdown);
  const row = { datacenter, bars, note, use, cost, live, idle, outcome, drain, details, box };
  note.className = "note";
  outcome.role = "status";
  drain.addEventListener("click", () => toggleDrain(row));
  box.open = open;
  box.addEventListener("toggle", () => showBreakdown(row));
  return row;
}

async function toggleDrain(row) {
  if (row.isBusy) return;
  row.isBusy = true;
  try {
    const { name, drained } = row.datacenter;
    const { moved } = await call(drainPath(name), drained ? "DELETE" : "POST");
    row.outcome.replaceChildren(
      ...(moved.length ? ["Moved ", ...listed(moved.map(requestLink), MOST_NAMED)] : []),
    );
  } catch (error) {
    row.outcome.replaceChildren(element("span", "error", error.message));
  }
  row.isBusy = false;
  onChange();
}

function showBreakdown({ datacenter, staying, box, drain, details }) {
  if (!box.open) return;
  const { uses, live, idle, shares, shared } = datacenter;
  const line = (...texts) =>
    element("div", "datacenter", ...texts.map((text) => element("span", "", text)));
  const load = (name) =>
    shared.includes(name) && live[name] ? `${percent(shares[name] / live[name])} loaded` : "";
  setText(drain, datacenter.drained ? "End the drain" : "Drain");
  setChildren(details, [datacenter, staying], () => [
    ...uses.map((use) =>
      element(
        "p",
        "",
        `${count(use.live)} of ${count(use.capacity)} ${use.unit} in use, and ${count(use.idle)} idle`,
      ),
    ),
    ...Object.keys(live).map((name) =>
      line(name, load(name), "", count(live[name]), count(idle[name])),
    ),
    ...staying
      .slice(0, MOST_NAMED)
      .map(({ id, cause }) => element("p", "note", requestLink(id), ` stays: ${cause}`)),
  ]);
}

export function start(refresh) {
  onChange = refresh;
}

export function show(datacenters, drains) {
  const known = new Map(rows.map((row) => [row.datacenter.name, row]));
  rows = datacenters.map((each) => known.get(each.name) ?? addRow(each, datacenters.length <= 2));
  setChildren(
    byId("datacenters"),
    datacenters.map(({ name }) => name),
    () => rows.map((row) => row.box),
  );
  datacenters.forEach((datacenter, index) => {
    const row = Object.assign(rows[index], {
      datacenter,
      staying: drains.get(datacenter.name) ?? [],
    });
    row.bars[0].style.width = `${100 * datacenter.liveShare}%`;
    row.bars[1].style.width = `${100 * datacenter.idleShare}%`;
    const drain = row.staying.length
      ? ` (draining, ${counted(row.staying.length, "request")} left)`
      : " (drained)";
    setText(row.note, datacenter.drained ? drain : "");
    setText(row.use, percent(datacenter.liveShare));
    setText(row.cost, datacenter.price === null ? "–" : price(datacenter.price));
    setText(row.live, count(total(datacenter.live)));
    setText(row.idle, count(total(datacenter.idle)));
    showBreakdown(row);
  });
}
