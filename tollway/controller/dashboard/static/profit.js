// The profit so far, slot by slot.

import { byId, colour, compact, count, money, setText } from "./page.js";

const box = byId("profit");
const size = () => ({ width: box.clientWidth, height: box.clientHeight });
const WHOLE_STEPS = [1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((step) => [step, 2 * step, 5 * step]);
let chart = null;

function showReading({ cursor: { idx: index }, data: [slots, profits] }) {
  const pointed = slots[index] !== undefined;
  setText(
    byId("profit-reading"),
    pointed ? `${money(profits[index])} by slot ${count(slots[index])}` : "",
  );
}

function start() {
  const axis = (format, more) => ({
    stroke: () => colour("muted"),
    font: "11px system-ui, sans-serif",
    ticks: { show: false },
    grid: { stroke: () => colour("line"), width: 1 },
    values: (_, ticks) => ticks.map(format),
    ...more,
  });
  const options = {
    ...size(),
    padding: [8, 12, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false } },
    scales: {
      x: {
        time: false,
        range: ({ data: [slots] }) => [
          slots[0] ?? 0,
          Math.max(slots.at(-1) ?? 0, (slots[0] ?? 0) + 1),
        ],
      },
      y: { range: (_, least, most) => [Math.min(least, 0), Math.max(1.05 * most, 1)] },
    },
    axes: [
      axis(count, { size: 22, incrs: WHOLE_STEPS, grid: { show: false } }),
      axis(compact, { size: 44, space: 24 }),
    ],
    series: [{}, { stroke: () => colour("live"), fill: () => `${colour("live")}22`, width: 2 }],
    hooks: { setCursor: [showReading] },
  };
  new ResizeObserver(() => box.clientWidth && chart.setSize(size())).observe(box);
  return new uPlot(options, [[], []], box);
}

export function show(history) {
  chart ??= start();
  chart.setData([history.map((point) => point.slot), history.map((point) => point.profit)]);
  box.ariaLabel = `A chart of the profit, which is ${money(history.at(-1).profit)} now`;
}
