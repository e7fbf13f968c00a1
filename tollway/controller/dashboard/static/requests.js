// The table of requests. The controller searches and pages, so its size does not matter here.

import { call, latest, reportBug, withQuery } from "./api.js";
import { Pager, badge, byId, caller, cell, chainOf, count, inWords, isCustomer } from "./page.js";
import { money, rate, requestLink, setRows, setText, whenSettled } from "./page.js";

const body = byId("requests");
const pager = new Pager("requests-pager", 10, () => refresh().catch(reportBug));
let shown = [];
let chosenId = null;

function load() {
  const filter = { search: byId("search").value.trim(), state: byId("state-filter").value };
  const page = { order: "newest", exact_first: true, limit: pager.size, offset: pager.offset };
  return call(withQuery("requests", { ...filter, ...page }));
}

function outcome(request) {
  if (request.cause) return cell("words muted", request.cause);
  if (!request.admitted) return cell("words muted", inWords(request.reason));
  const places = request.placements.map((each) => each.datacenter);
  return cell("words", places.filter((name, index) => name !== places[index - 1]).join(" › "));
}

const cells = (request) => [
  cell("name", requestLink(request.id)),
  cell("", badge(request.state)),
  cell("name staff", request.customer ?? ""),
  cell("name", `${request.source} → ${request.destination}`),
  cell("name", chainOf(request)),
  cell("number", rate(request.bandwidth)),
  cell("number", typeof request.duration === "string" ? request.duration : count(request.duration)),
  cell("number", request.admitted ? money(request.profit ?? request.revenue) : "–"),
  outcome(request),
];

function showPage(page) {
  shown = page.requests;
  setRows(body, shown, cells);
  markChosen(chosenId);
  pager.show(page.total, page.offset);
  setText(byId("money-column"), isCustomer() ? "Price" : "Profit");
  const filtered = byId("search").value || byId("state-filter").value;
  const hint = caller.role === "viewer" ? "" : " Post one with the form.";
  setText(byId("no-requests"), filtered ? "No request matches." : `No requests yet.${hint}`);
  byId("no-requests").hidden = page.total > 0;
}

export const refresh = latest(load, showPage);

const focusRow = (index) => body.rows[index]?.querySelector("button").focus();

export function markChosen(id) {
  chosenId = id;
  shown.forEach((request, index) => (body.rows[index].ariaCurrent = request.id === id));
}

export function focusChosen() {
  if (!body.offsetParent || !shown.length) document.querySelector("[aria-selected=true]").focus();
  else
    focusRow(
      Math.max(
        shown.findIndex((request) => request.id === chosenId),
        0,
      ),
    );
}

export function start(choose) {
  byId("search").addEventListener(
    "input",
    whenSettled(() => pager.turnTo(0), 150),
  );
  byId("state-filter").addEventListener("change", () => pager.turnTo(0));
  body.addEventListener("click", ({ target }) => {
    const request = shown[target.closest("tr")?.sectionRowIndex];
    if (request && !target.matches("button")) choose(request.id);
  });
  byId("requests-panel").addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step || event.target.matches("select")) return;
    event.preventDefault();
    focusRow((event.target.closest("tr")?.sectionRowIndex ?? -1) + step);
  });
}
