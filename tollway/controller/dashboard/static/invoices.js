// The invoices of a period. Asking for them is a change to the controller, so they never poll.

import { call, download, latest, withQuery } from "./api.js";
import { byId, cell, count, counted, element, moment, requestLink, setText } from "./page.js";

const MOST_LINES = 200;
const DAY_MS = 86_400_000;
const { first, last, customer } = byId("period").elements;

function path(query) {
  const midnight = (day, days) =>
    day.value && new Date(day.valueAsNumber + days * DAY_MS).toISOString();
  const period = { since: midnight(first, 0), until: midnight(last, 1) };
  return withQuery("invoices", { ...period, customer: customer.value.trim(), ...query });
}

function linesOf({ lines }) {
  const titles = ["Request", "Function", "From", "Until"].map((text) => element("th", "", text));
  const numbers = ["Mbps", "For a slot", "Amount"].map((text) => element("th", "number", text));
  const row = (line) => [
    cell("name", requestLink(line.request)),
    cell("name", line.function.replaceAll(">", " › ")),
    cell("", moment(line.start)),
    cell("", moment(line.end)),
    cell("number", count(line.bandwidth)),
    cell("number", String(line.price_per_slot)),
    cell("number", line.amount),
  ];
  const rows = [[...titles, ...numbers], ...lines.slice(0, MOST_LINES).map(row)];
  const more = lines.length > MOST_LINES ? `The first ${MOST_LINES}. The file has all.` : "";
  return [
    element("table", "", ...rows.map((cells) => element("tr", "", ...cells))),
    element("p", "muted", more),
  ];
}

// Amounts are shown as the API spells them, with the digits of their currency.
function describe(invoice, _, all) {
  const title = `${invoice.customer ?? "No customer"}: ${invoice.total} ${invoice.currency}`;
  const box = element("details", "", element("summary", "", title));
  box.addEventListener("toggle", () => box.append(...linesOf(invoice)), { once: true });
  box.open = all.length === 1;
  return box;
}

function show(invoices) {
  const failure = invoices instanceof Error && invoices.message;
  byId("invoices").replaceChildren(...(failure ? [] : invoices.map(describe)));
  byId("invoices-more").className = failure ? "error" : "muted";
  const summary = invoices.length
    ? `${counted(invoices.length, "invoice")}, up to ${moment(invoices[0].until)}.`
    : "Nothing was served in this period.";
  setText(byId("invoices-more"), failure || summary);
}

async function load() {
  if (last.valueAsNumber < first.valueAsNumber)
    throw new Error("The last day is before the first.");
  return call(path());
}

const reload = latest(() => load().catch((error) => error), show);

export function start() {
  first.value = `${new Date().toISOString().slice(0, "2030-01".length)}-01`;
  byId("invoices-tab").addEventListener("click", reload);
  byId("period").addEventListener("change", reload);
  byId("period").addEventListener("submit", (event) => {
    event.preventDefault();
    reload();
  });
  byId("export-invoices").addEventListener("click", () =>
    download(path({ format: "excel" }), "invoices.csv").catch(show),
  );
}
