// The newest usage records, and all of them as a CSV file.

import { call, download, latest } from "./api.js";
import { badge, byId, cell, count, money, setRows, setText } from "./page.js";
import { isOpen } from "./tabs.js";

const MOST_ROWS = 50;
const clock = new Intl.DateTimeFormat("en-GB", { dateStyle: "short", timeStyle: "short" });

function path(query) {
  const customer = byId("customer").value.trim();
  return `usage?${new URLSearchParams({ ...query, ...(customer && { customer }) })}`;
}

function cells(record) {
  const bytes = record.bytes === null ? "–" : count(record.bytes + record.reply_bytes);
  return [
    cell("name", record.id),
    cell("name", record.customer ?? ""),
    cell("", badge(record.state)),
    cell("", record.start ? clock.format(new Date(record.start)) : "–"),
    cell("number", count(record.slots_served)),
    cell("number", count(record.slots_interrupted)),
    ...["revenue", "costs", "earned"].map((key) => cell("number", money(record[key]))),
    cell("number", bytes),
  ];
}

function show(records) {
  setRows(byId("usage"), records, cells);
  const full = records.length === MOST_ROWS ? `The newest ${MOST_ROWS}. The file has all.` : "";
  setText(byId("usage-more"), records.length ? full : "No usage records.");
}

const reload = latest(() => call(path({ order: "newest", limit: MOST_ROWS })), show);
export const refresh = () => isOpen("usage") && reload();

export function start(onChange) {
  byId("customer").addEventListener("input", onChange);
  byId("export").addEventListener("click", () =>
    download(path({ format: "excel" }), "usage.csv").catch((error) =>
      setText(byId("usage-more"), error.message),
    ),
  );
}
