// The list of data centres. Each opens to show its instances by function.

import { byId, count, element, percent, price, setText } from "./page.js";

const rows = [];
const total = (counts, weight = () => 1) =>
  Object.entries(counts).reduce((sum, [name, number]) => sum + number * weight(name), 0);

// Adds to each data centre the shares of its capacity that live and idle instances take.
export function measure(state, topology) {
  const sizes = new Map(topology.functions.map((each) => [each.name, each.size]));
  return state.datacenters.map((site) => {
    const share = (counts) => total(counts, (name) => sizes.get(name)) / (site.capacity || 1);
    return { ...site, liveShare: share(site.live), idleShare: share(site.idle) };
  });
}

function addRow(site, open) {
  const [name, use, cost, live, idle] = Array.from({ length: 5 }, () => element("span"));
  const bars = [element("i", "live"), element("i", "idle")];
  name.textContent = name.title = site.name;
  const meter = element("span", "use", element("span", "meter", ...bars), use);
  const summary = element("summary", "site", name, meter, cost, live, idle);
  const breakdown = element("div", "breakdown");
  const row = {
    site,
    bars,
    use,
    cost,
    live,
    idle,
    breakdown,
    box: element("details", "", summary, breakdown),
  };
  row.box.open = open;
  row.box.addEventListener("toggle", () => showBreakdown(row));
  byId("datacenters").append(row.box);
  return row;
}

function showBreakdown({ site, box, breakdown }) {
  if (!box.open) return;
  const line = (...texts) =>
    element("div", "site", ...texts.map((text) => element("span", "", text)));
  breakdown.replaceChildren(
    element("p", "", `${count(site.used)} of ${count(site.capacity)} GHz`),
    ...Object.keys(site.live).map((name) =>
      line(name, "", "", count(site.live[name]), count(site.idle[name])),
    ),
  );
}

export function show(sites) {
  sites.forEach((site, index) => {
    const row = (rows[index] ??= addRow(site, sites.length <= 2));
    row.site = site;
    row.bars[0].style.width = `${100 * site.liveShare}%`;
    row.bars[1].style.width = `${100 * site.idleShare}%`;
    setText(row.use, percent(site.liveShare + site.idleShare));
    setText(row.cost, site.price === null ? "–" : price(site.price));
    setText(row.live, count(total(site.live)));
    setText(row.idle, count(total(site.idle)));
    showBreakdown(row);
  });
}
