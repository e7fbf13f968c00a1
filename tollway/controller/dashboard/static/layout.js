// Where the network's nodes go: at their coordinates, or so that links are short.

const MARGIN = 36;
const FEW_SWITCHES = 6;
const MOST_NODES_FOR_SPRINGS = 600;
const MOST_STRETCH = 2.5;
const ROUNDS = 40;
const HALF_LETTER = 3.2;
const LINE = 12;
const EDGE = 10;

const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / (numbers.length || 1);
const centre = (points) => ({
  x: mean(points.map(({ x }) => x)),
  y: mean(points.map(({ y }) => y)),
});
const distance = (from, to) => Math.hypot(from.x - to.x, from.y - to.y);
const step = ({ x, y }, angle, length) => ({
  x: x + length * Math.cos(angle),
  y: y + length * Math.sin(angle),
});
const neighbours = (node) => node.neighborhood("node.switch").toArray();

export function hasCoordinates(graph) {
  const points = graph.nodes(".switch").map((node) => node.data("point"));
  return new Set(points.filter(Boolean).map(({ x, y }) => `${x} ${y}`)).size > points.length / 2;
}

// In a pure random graph coordinates have nothing to do with links, and would draw a tangle.
export function coordinatesHelp(graph) {
  if (!hasCoordinates(graph)) return false;
  const points = graph
    .nodes(".switch")
    .map((node) => node.data("point"))
    .filter(Boolean);
  if (points.length <= FEW_SWITCHES) return true;
  const middle = centre(points);
  const lengths = graph
    .edges(".link")
    .map((link) => [link.source().data("point"), link.target().data("point")])
    .filter((ends) => ends.every(Boolean))
    .map((ends) => distance(...ends));
  return mean(lengths) < mean(points.map((point) => distance(point, middle)));
}

function byCoordinates(switches) {
  const points = new Map(
    switches.filter((node) => node.data("point")).map((node) => [node, node.data("point")]),
  );
  const middle = centre([...points.values()]);
  for (let before = -1; before < points.size;) {
    before = points.size;
    for (const node of switches.filter((each) => !points.has(each))) {
      const placed = neighbours(node)
        .map((other) => points.get(other))
        .filter(Boolean);
      if (placed.length) points.set(node, centre(placed));
    }
  }
  return switches.map((node) => points.get(node) ?? middle);
}

function byLinks(graph, switches) {
  // The layout takes no seed, and the same network should look the same after a reload.
  const random = Math.random;
  let state = 1;
  Math.random = () => (state = (state * 48271) % 2147483647) / 2147483647;
  try {
    const quality = switches.length > MOST_NODES_FOR_SPRINGS ? "draft" : "default";
    graph
      .elements(".switch, .link")
      .layout({ name: "fcose", quality, animate: false, fit: false, numIter: 600 })
      .run();
  } finally {
    Math.random = random;
  }
  return switches.map((node) => ({ ...node.position() }));
}

// Scales to the box, stretching one direction to use the room.
function fitted(points, width, height) {
  const [across, down] = [
    ["x", width],
    ["y", height],
  ].map(([axis, room]) => {
    const values = points.map((point) => point[axis]);
    const [least, most] = [Math.min(...values), Math.max(...values)];
    return { middle: (least + most) / 2, scale: (room - 2 * MARGIN) / (most - least || 1e-9) };
  });
  const limit = MOST_STRETCH * Math.min(across.scale, down.scale);
  return points.map(({ x, y }) => ({
    x: width / 2 + (x - across.middle) * Math.min(across.scale, limit),
    y: height / 2 + (y - down.middle) * Math.min(down.scale, limit),
  }));
}

// Each data centre starts on the side of its switch where no node, link or name is in the way.
function besideItsSwitch(datacenter, others, reach) {
  const home = neighbours(datacenter)[0];
  const start = home.position();
  const towards = (end) => step(start, Math.atan2(end.y - start.y, end.x - start.x), reach);
  const obstacles = [
    ...others.filter((point) => point !== start && distance(point, start) < 3 * reach),
    ...neighbours(home).map((node) => towards(node.position())),
    step(start, Math.PI / 2, reach / 2),
  ];
  const room = (spot) => Math.min(...obstacles.map((point) => distance(point, spot)));
  const spots = Array.from({ length: 12 }, (_, hour) =>
    step(start, ((hour - 3) * Math.PI) / 6, reach),
  );
  return spots.reduce((best, spot) => (room(spot) > room(best) ? spot : best));
}

// Pushes overlapping nodes apart. Each is an ellipse with the half-axes `across` and `down`.
function separate(bodies, width, height) {
  for (let round = 0; round < ROUNDS; round++) {
    bodies.forEach((body, index) => {
      for (let other = 0; other < index; other++) push(body, bodies[other], index);
      body.x = Math.min(Math.max(body.x, body.across), width - body.across);
      body.y = Math.min(Math.max(body.y, body.down + EDGE), height - body.down - EDGE);
    });
  }
}

function push(first, second, tieBreak) {
  const [across, down] = [first.across + second.across, first.down + second.down];
  if (Math.abs(first.x - second.x) >= across || Math.abs(first.y - second.y) >= down) return;
  const x = (first.x - second.x) / across || Math.cos(tieBreak) / 100;
  const y = (first.y - second.y) / down || Math.sin(tieBreak) / 100;
  const share = Math.max(1 / Math.hypot(x, y) - 1, 0) / 3;
  first.x += share * x * across;
  second.x -= share * x * across;
  first.y += share * y * down;
  second.y -= share * y * down;
}

export function arrange(graph, { useCoordinates, nodeSize, labelled }) {
  const [switches, datacenters] = [".switch", ".datacenter"].map((kind) =>
    graph.nodes(kind).toArray(),
  );
  const raw = useCoordinates
    ? byCoordinates(switches)
    : (graph.scratch().byLinks ??= byLinks(graph, switches));
  fitted(raw, graph.width(), graph.height()).forEach((point, index) =>
    switches[index].position(point),
  );
  const taken = switches.map((node) => node.position());
  for (const datacenter of datacenters)
    taken.push(datacenter.position(besideItsSwitch(datacenter, taken, 4 * nodeSize)).position());
  if (taken.length > MOST_NODES_FOR_SPRINGS) return;

  const body = (node, radius, letters) => ({
    ...node.position(),
    across: Math.max(radius, letters && (letters + 3) * HALF_LETTER),
    down: radius + (letters && LINE / 2),
  });
  const bodies = [
    ...switches.map((node) => body(node, 1.1 * nodeSize, labelled ? node.data("label").length : 0)),
    ...datacenters.map((node) => body(node, 2 * nodeSize, node.data("label").length + 4)),
  ];
  separate(bodies, graph.width(), graph.height());
  [...switches, ...datacenters].forEach((node, index) =>
    node.position({ x: bodies[index].x, y: bodies[index].y }),
  );
}
