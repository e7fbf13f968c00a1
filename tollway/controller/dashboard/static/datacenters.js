// The list of data centres. Each opens to show its instances by function.

import { call } from "./api.js";
import { byId, count, element, percent, price, setText } from "./page.js";

const rows = [];
let onChange = null;
const total = (counts, weight = () => 1) =>
  Object.entries(counts).reduce((sum, [name, number]) => sum + number * weight(name), 0);

// Adds to each data centre the shares of its capacity that live and idle instances take.
export function measure(state, topology) {
  const sizes = new Map(topology.functions.map((each) => [each.name, each.size]));
  return state.datacenters.map((datacenter) => {
    const share = (counts) => total(counts, (name) => sizes.get(name)) / (datacenter.capacity || 1);
    return { ...datacenter, liveShare: share(datacenter.live), idleShare: share(datacenter.idle) };
  });
}

function addRow(datacenter, open) {
  const [name, use, cost, live, idle] = Array.from({ length: 5 }, () => element("span"));
  const bars = [element("i", "live"), element("i", "idle")];
  name.textContent = name.title = datacenter.name;
  const meter = element("span", "use", element("span", "meter", ...bars), use);
  const summary = element("summary", "datacenter", name, meter, cost, live, idle);
  const [amount, drain, functions] = [element("span", "grow"), element("button"), element("div")];
  const breakdown = element("div", "breakdown", element("div", "bar", amount, drain), functions);
  const row = {
    datacenter,
    bars,
    use,
    cost,
    live,
    idle,
    amount,
    drain,
    functions,
    box: element("details", "", summary, breakdown),
  };
  drain.addEventListener("click", () => {
    const path = `datacenters/${encodeURIComponent(datacenter.name)}/drain`;
    call(path, row.datacenter.drained ? "DELETE" : "POST").then(onChange, (error) =>
      setText(amount, error.message),
    );
  });
  row.box.open = open;
  row.box.addEventListener("toggle", () => showBreakdown(row));
  byId("datacenters").append(row.box);
  return row;
}

function showBreakdown({ datacenter, box, amount, drain, functions }) {
  if (!box.open) return;
  const line = (...texts) =>
    element("div", "datacenter", ...texts.map((text) => element("span", "", text)));
  setText(amount, `${count(datacenter.used)} of ${count(datacenter.capacity)} GHz`);
  setText(drain, datacenter.drained ? "End the drain" : "Drain");
  functions.replaceChildren(
    ...Object.keys(datacenter.live).map((name) =>
      line(name, "", "", count(datacenter.live[name]), count(datacenter.idle[name])),
    ),
  );
}

export function start(refresh) {
  onChange = refresh;
}

export function show(datacenters) {
  datacenters.forEach((datacenter, index) => {
    const row = (rows[index] ??= addRow(datacenter, datacenters.length <= 2));
    row.datacenter = datacenter;
    row.bars[0].style.width = `${100 * datacenter.liveShare}%`;
    row.bars[1].style.width = `${100 * datacenter.idleShare}%`;
    row.box.classList.toggle("drained", datacenter.drained);
    setText(row.use, percent(datacenter.liveShare + datacenter.idleShare));
    setText(row.cost, datacenter.price === null ? "–" : price(datacenter.price));
    setText(row.live, count(total(datacenter.live)));
    setText(row.idle, count(total(datacenter.idle)));
    showBreakdown(row);
  });
}
