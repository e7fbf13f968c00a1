// The drawing of the network, with its failures and the chosen request's route.

import { arrange, coordinatesHelp, hasCoordinates } from "./layout.js";
import { byId, colour, counted, percent, setText, whenSettled } from "./page.js";

const PIXELS_FOR_A_LABEL = 6500;
const CLOSEST_ROUTE_ZOOM = 4;
const HALF_LABEL = 12;
const MOST_SUGGESTIONS = 20;
const nodes = new Map(); // by name; the graph makes its own ids, so no name enters a selector
const switchOf = new Map(); // by host name
let graph = null;
let nodeSize = 12;
let labels = new Map();
let places = new Map(); // what can be looked up, with the names of its nodes
let route = null;
let drawnRoute = "";
let size = { width: 0, height: 0 };
let isArranged = false; // for the present size
let isFitted = true;

// A long name loses its middle, unless it would then look like another.
function shortLabels(names) {
  const cut = (name) =>
    name.length > 2 * HALF_LABEL + 1
      ? `${name.slice(0, HALF_LABEL)}…${name.slice(-HALF_LABEL)}`
      : name;
  const alike = Map.groupBy(names, cut);
  return new Map(names.map((name) => [name, alike.get(cut(name)).length > 1 ? name : cut(name)]));
}

// An old request or event may name parts that an edit has removed.
const known = (names) => names.map((name) => nodes.get(switchOf.get(name) ?? name)).filter(Boolean);

const hasRoomForLabels = (zoom) =>
  (graph.width() * graph.height() * zoom ** 2) / nodes.size >= PIXELS_FOR_A_LABEL;

// Sizes shrink as the zoom grows, so that zooming in makes room instead of larger dots.
function styles() {
  const zoom = Math.max(graph.zoom(), 1);
  const pixels = (number) => number / zoom ** 0.9;
  const roomy = hasRoomForLabels(zoom);
  const circle = (size) => ({ width: pixels(size), height: pixels(size) });
  const line = (name, width) => ({ "line-color": colour(name), width: pixels(width) });
  const named = {
    label: "data(label)",
    color: colour("text"),
    "font-weight": "bold",
    "z-index": 3,
  };
  const rules = {
    core: { "active-bg-opacity": 0 },
    node: {
      "font-size": pixels(11),
      "font-family": "system-ui, sans-serif",
      color: colour("muted"),
      "text-valign": "bottom",
      "text-margin-y": pixels(2),
      "overlay-opacity": 0,
      "text-outline-color": colour("card"),
      "text-outline-width": pixels(2),
    },
    ".switch": {
      ...circle(nodeSize),
      "background-color": colour("switch"),
      label: roomy ? "data(label)" : "",
    },
    ".datacenter": {
      ...circle(2.4 * nodeSize),
      ...named,
      "font-size": pixels(roomy ? 11 : 10),
      "text-valign": "top",
      "text-margin-y": pixels(-2),
      "background-color": colour("free"),
      "border-color": colour("live"),
      "border-width": pixels(1.5),
      "pie-1-background-color": colour("live"),
      "pie-1-background-size": "data(live)",
      "pie-2-background-color": colour("idle"),
      "pie-2-background-size": "data(idle)",
    },
    edge: { ...line("link", nodeSize / 8), "curve-style": "straight", events: "no" },
    ".access": line("live", nodeSize / 7),
    ".faded": { opacity: 0.7 },
    ".failed": { ...line("bad", 3), "line-style": "dashed", opacity: 1, "z-index": 1 },
    ".hop": {
      ...line("route", 3),
      "z-index": 2,
      "curve-style": "bezier",
      "control-point-step-size": pixels(14),
      "target-arrow-shape": "triangle",
      "target-arrow-color": colour("route"),
      "arrow-scale": pixels(0.9),
    },
    ".switch.visited": { ...named, "background-color": colour("route"), "z-index": 4 },
    ".datacenter.visited": { "border-color": colour("route"), "border-width": pixels(3) },
    ".switch.end": {
      ...named,
      ...circle(nodeSize + 6),
      "border-color": colour("text"),
      "border-width": pixels(2),
    },
    ".datacenter.drained": { "border-style": "dashed", "border-color": colour("warn") },
    ".datacenter.faulty": { "border-color": colour("bad"), "border-width": pixels(3) },
    ".unready": { "background-color": colour("bad"), shape: "diamond" },
    "node.pointed, node.found": { ...named, opacity: 1, "z-index": 5 },
    ".found": {
      "underlay-color": colour("live"),
      "underlay-opacity": 0.3,
      "underlay-padding": pixels(6),
    },
  };
  return Object.entries(rules).map(([selector, style]) => ({ selector, style }));
}

function addElements({ switches, datacenters, links }) {
  const node = (classes, name, data) => ({ classes, data: { label: labels.get(name), ...data } });
  const added = graph.add([
    ...switches.map(({ name, x, y }) =>
      node("switch", name, { point: Number.isFinite(x + y) ? { x, y: -y } : null }),
    ),
    ...datacenters.map(({ name }) => node("datacenter", name, { live: 0, idle: 0 })),
  ]);
  [...switches, ...datacenters].forEach(({ name }, index) => nodes.set(name, added[index]));
  graph.add([
    ...links.map(({ ends }) => edge("link", ...ends)),
    ...datacenters.map((datacenter) => edge("access", datacenter.switch, datacenter.name)),
  ]);
}

function edge(classes, from, to) {
  return { classes, data: { source: nodes.get(from).id(), target: nodes.get(to).id() } };
}

function fit() {
  if (!size.width) return;
  if (!isArranged) rearrange();
  graph.reset();
  graph.style(styles());
  graph.fit(graph.nodes(), 2);
  if (graph.zoom() > 1) graph.zoom(1).center();
  isFitted = true;
}

function rearrange() {
  const switches = graph.nodes(".switch").length;
  const spacing = Math.sqrt((graph.width() * graph.height()) / switches);
  nodeSize = Math.min(Math.max(spacing / 8, switches > 500 ? 4 : 7), 16);
  const useCoordinates = byId("layout").value === "coordinates";
  arrange(graph, { useCoordinates, nodeSize, labelled: hasRoomForLabels(1) });
  isArranged = true;
}

// A view that the user has chosen keeps its zoom and its middle. A hidden box has no size.
function followSize() {
  const { clientWidth: width, clientHeight: height } = byId("network");
  if (!width) return;
  graph.resize();
  if (width === size.width && height === size.height) return;
  const shift = { x: (width - size.width) / 2, y: (height - size.height) / 2 };
  [size, isArranged] = [{ width, height }, false];
  if (isFitted) fit();
  else graph.panBy(shift);
}

function zoomBy(factor) {
  graph.zoom({
    level: graph.zoom() * factor,
    renderedPosition: { x: graph.width() / 2, y: graph.height() / 2 },
  });
}

function zoomTo(wanted) {
  graph.fit(wanted, 50);
  if (graph.zoom() > CLOSEST_ROUTE_ZOOM) zoomBy(CLOSEST_ROUTE_ZOOM / graph.zoom());
}

// Marks a node, or two with the link between them.
export function locate(names) {
  followSize();
  const found = graph.collection(known(names));
  markOnly("found", found.union(found.edgesWith(found).filter(".link")));
  if (found.nonempty() && !hasRoomForLabels(1)) zoomTo(found);
  else if (found.nonempty()) fit();
}

// "b-a" finds the link "a – b".
function matching(typed) {
  const words = (text) =>
    text
      .toLowerCase()
      .split(/[\s–-]+/)
      .filter(Boolean);
  const wanted = words(typed);
  const found = [...places.keys()].filter((name) =>
    wanted.every((word) => name.toLowerCase().includes(word)),
  );
  return found.sort((a, b) => (b === typed) - (a === typed) || a.length - b.length);
}

function suggest() {
  const typed = byId("find").value;
  const found = typed.trim() ? matching(typed).slice(0, MOST_SUGGESTIONS) : [];
  byId("places").replaceChildren(...found.map((name) => new Option(name)));
  byId("find").ariaInvalid = Boolean(typed.trim()) && !found.length;
  locate(places.get(typed) ?? []);
}

function findTyped() {
  const typed = byId("find").value;
  if (typed.trim()) byId("find").value = matching(typed)[0] ?? typed;
  suggest();
}

function listen() {
  const move = (x, y) => () => graph.panBy({ x, y });
  const [zoomIn, zoomOut] = [() => zoomBy(1.5), () => zoomBy(1 / 1.5)];
  const keys = {
    ArrowLeft: move(60, 0),
    ArrowRight: move(-60, 0),
    ArrowUp: move(0, 60),
    ArrowDown: move(0, -60),
    "+": zoomIn,
    "=": zoomIn,
    "-": zoomOut,
    0: fit,
  };
  byId("network").addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  });
  byId("zoom-in").addEventListener("click", zoomIn);
  byId("zoom-out").addEventListener("click", zoomOut);
  byId("zoom-route").addEventListener("click", () => zoomTo(graph.nodes(".visited")));
  byId("zoom-fit").addEventListener("click", fit);
  byId("layout").addEventListener("change", () => {
    isArranged = false;
    fit();
  });
  byId("find").addEventListener("input", suggest);
  byId("find").addEventListener("keydown", ({ key }) => key === "Enter" && findTyped());
  graph.on("viewport", () => (isFitted = false));
  const restyle = () => graph.style(styles());
  graph.on("zoom", whenSettled(restyle));
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", restyle);
  new ResizeObserver(whenSettled(followSize)).observe(byId("network"));
  graph.on("mouseover mouseout", "node", ({ target, type }) =>
    target.toggleClass("pointed", type === "mouseover"),
  );
}

export function showTopology(topology) {
  const { switches, links, datacenters } = topology;
  const counts = [
    counted(switches.length, "switch", "switches"),
    counted(links.length, "link"),
    counted(datacenters.length, "data centre"),
  ];
  setText(byId("network-size"), counts.join(" · "));
  if (!graph) {
    graph = cytoscape({
      container: byId("network"),
      minZoom: 0.3,
      maxZoom: 20,
      autounselectify: true,
      boxSelectionEnabled: false,
    });
    listen();
  }
  const [isFirst, hosts] = [!nodes.size, topology.hosts ?? []];
  const names = [...switches, ...datacenters].map(({ name }) => name);
  labels = shortLabels(names);
  places = new Map([
    ...[...names, ...hosts.map(({ name }) => name)].map((name) => [name, [name]]),
    ...links.map(({ ends }) => [ends.join(" – "), ends]),
  ]);
  switchOf.clear();
  for (const host of hosts) switchOf.set(host.name, host.switch);
  nodes.clear();
  graph.elements().remove();
  graph.removeScratch("byLinks");
  addElements(topology);
  byId("layout").hidden = !hasCoordinates(graph);
  if (isFirst || byId("layout").hidden) {
    byId("layout").value = coordinatesHelp(graph) ? "coordinates" : "links";
  }
  [size, isFitted, drawnRoute] = [{ width: 0, height: 0 }, true, ""];
  followSize();
  showRoute(route);
}

function markOnly(className, wanted) {
  const marked = graph.collection(wanted);
  graph.elements(`.${className}`).difference(marked).removeClass(className);
  marked.addClass(className);
}

export function showState(state, datacenters) {
  graph.batch(() => {
    for (const datacenter of datacenters) {
      const [live, idle] = [datacenter.liveShare, datacenter.idleShare].map((share) =>
        Math.floor(100 * share),
      );
      const label = `${labels.get(datacenter.name)} ${percent(datacenter.liveShare)}`;
      const node = nodes.get(datacenter.name);
      const data = { label, live, idle };
      if (Object.keys(data).some((key) => node.data(key) !== data[key])) node.data(data);
    }
    markOnly(
      "failed",
      state.failed_links.map(
        ([from, to]) => nodes.get(from).edgesWith(nodes.get(to)).filter(".link")[0],
      ),
    );
    markOnly(
      "drained",
      datacenters.filter((each) => each.drained).map((each) => nodes.get(each.name)),
    );
    markOnly(
      "faulty",
      state.function_hosts
        .filter((each) => each.health === "down")
        .map((each) => nodes.get(each.datacenter)),
    );
    markOnly(
      "unready",
      state.switches.filter((each) => !each.ready).map((each) => nodes.get(each.name)),
    );
  });
}

export function showRoute(request) {
  const path = request?.path ?? [];
  const ends = request ? [request.source, request.destination] : [];
  route = request;
  if (!graph || JSON.stringify([path, ends]) === drawnRoute) return;
  drawnRoute = JSON.stringify([path, ends]);
  byId("zoom-route").hidden = !path.length;
  const visited = known([...ends, ...path]);
  const hops = path.slice(1).map((name, index) => [path[index], name]);
  graph.batch(() => {
    graph.remove(".hop");
    markOnly("visited", visited);
    markOnly("end", known(ends));
    markOnly(
      "faded",
      request ? graph.elements(".switch, .link").difference(graph.collection(visited)) : [],
    );
    graph.add(hops.filter((hop) => known(hop).length === 2).map((hop) => edge("hop", ...hop)));
  });
}
