// The table of requests. The controller searches and pages, so its size does not matter here.

import { call, latest } from "./api.js";
import { badge, byId, cell, chainOf, count, element, money, rate, setText } from "./page.js";

const PAGE = 10;
const body = byId("requests");
let offset = 0;
let shown = [];
let chosenId = null;

function query() {
  const state = byId("state-filter").value;
  const search = byId("search").value.trim();
  return new URLSearchParams({
    order: "newest",
    limit: PAGE,
    offset,
    search,
    ...(state && { state }),
  });
}

function outcome(request) {
  if (request.cause) return cell("words muted", request.cause);
  if (!request.admitted) return cell("words muted", request.reason.replaceAll("_", " "));
  const places = request.placements.map((each) => each.datacenter);
  return cell("words", places.filter((name, index) => name !== places[index - 1]).join(" › "));
}

function makeRow(request) {
  return element(
    "tr",
    "",
    cell("name", element("button", "link", request.id)),
    cell("", badge(request.state)),
    cell("name", `${request.source} → ${request.destination}`),
    cell("name", chainOf(request)),
    cell("number", rate(request.bandwidth)),
    cell("number", count(request.duration)),
    cell("number", request.admitted ? money(request.profit) : "–"),
    outcome(request),
  );
}

const focusRow = (index) =>
  body.rows[index]?.querySelector("button").focus({ preventScroll: true });

function showRows(requests) {
  const focused = [...body.rows].findIndex((row) => row.contains(document.activeElement));
  const moved = requests.findIndex((request) => request.id === shown[focused]?.id);
  shown = requests;
  body.replaceChildren(...requests.map(makeRow));
  markChosen(chosenId);
  if (focused >= 0) focusRow(moved >= 0 ? moved : Math.min(focused, requests.length - 1));
}

function showPage(page) {
  if (page.offset && !page.requests.length) return turnTo(Math.ceil(page.total / PAGE - 1) * PAGE);
  if (JSON.stringify(page.requests) !== JSON.stringify(shown)) showRows(page.requests);
  const last = page.offset + shown.length;
  const filtered = byId("search").value || byId("state-filter").value;
  setText(
    byId("page-range"),
    page.total ? `${count(page.offset + 1)}–${count(last)} of ${count(page.total)}` : "",
  );
  setText(
    byId("no-requests"),
    filtered ? "No request matches." : "No requests yet. Post one with the form.",
  );
  byId("no-requests").hidden = page.total > 0;
  // Unlike `disabled`, this keeps the keyboard's focus on the button.
  byId("newer").ariaDisabled = page.offset === 0;
  byId("older").ariaDisabled = last >= page.total;
}

export const refresh = latest(() => call(`requests?${query()}`), showPage);

function turnTo(first) {
  offset = Math.max(first, 0);
  refresh().catch(() => {}); // the header already says when the controller is gone
}

export function markChosen(id) {
  chosenId = id;
  shown.forEach((request, index) => (body.rows[index].ariaCurrent = request.id === id));
}

export function focusChosen() {
  focusRow(
    Math.max(
      shown.findIndex((request) => request.id === chosenId),
      0,
    ),
  );
}

export function start(choose) {
  let typing;
  byId("search").addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(turnTo, 150, 0);
  });
  byId("state-filter").addEventListener("change", () => turnTo(0));
  for (const [id, step] of [
    ["newer", -PAGE],
    ["older", PAGE],
  ]) {
    byId(id).addEventListener(
      "click",
      () => byId(id).ariaDisabled !== "true" && turnTo(offset + step),
    );
  }
  body.addEventListener("click", (event) => {
    const request = shown[event.target.closest("tr")?.sectionRowIndex];
    if (request) choose(request, { focus: event.detail === 0 });
  });
  byId("requests-panel").addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step || event.target.matches("select")) return;
    event.preventDefault();
    focusRow((event.target.closest("tr")?.sectionRowIndex ?? -1) + step);
  });
}
