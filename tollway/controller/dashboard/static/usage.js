// The usage records, page by page and in sum, and all of them as a CSV file.

import { call, download, latest, reportBug, withQuery } from "./api.js";
import { Pager, badge, byId, cell, count, moment, money, requestLink, setRows } from "./page.js";
import { setText, whenSettled } from "./page.js";
import { isOpen } from "./tabs.js";

const pager = new Pager("usage-pager", 20, () => reloadPage().catch(reportBug));
const path = (route, query) =>
  withQuery(route, { ...query, customer: byId("customer").value.trim() });
let records = 0;

const sums = (record) => [
  cell("number", count(record.slots_served)),
  cell("number", count(record.slots_interrupted)),
  cell("number", money(record.revenue)),
  ...["costs", "earned"].map((key) =>
    cell("number staff", key in record ? money(record[key]) : ""),
  ),
];

const cells = (record) => [
  cell("name", requestLink(record.id)),
  cell("name staff", record.customer ?? ""),
  cell("", badge(record.state)),
  cell("", moment(record.start)),
  ...sums(record),
  cell("number", record.bytes === null ? "–" : count(record.bytes + record.reply_bytes)),
];

function showTotals(totals) {
  records = totals.records;
  pager.show(records);
  const label = [cell("", `All ${count(records)}`), cell("staff"), cell(""), cell("")];
  setRows(byId("usage-totals"), records ? [totals] : [], () => [
    ...label,
    ...sums(totals),
    cell(""),
  ]);
  setText(byId("usage-more"), records ? "" : "No usage records.");
}

const reloadPage = latest(
  () => call(path("usage", { order: "newest", offset: pager.offset, limit: pager.size })),
  (page) => {
    setRows(byId("usage"), page, cells);
    pager.show(records);
  },
);
const reloadTotals = latest(() => call(path("usage/totals")), showTotals);

// The totals read every record, so the page does not wait for them.
export const refresh = () => isOpen("usage") && reloadPage().then(reloadTotals);

export function start() {
  const restart = () => {
    pager.offset = 0;
    reloadPage().then(reloadTotals).catch(reportBug);
  };
  byId("customer").addEventListener("input", whenSettled(restart, 150));
  byId("export").addEventListener("click", () =>
    download(path("usage", { format: "excel" }), "usage.csv").catch((error) =>
      setText(byId("usage-more"), error.message),
    ),
  );
}
