// Booked and running requests as bars, from the present slot on.

import { call, latest, reportBug, withQuery } from "./api.js";
import {
  byId,
  caller,
  cell,
  count,
  element,
  moment,
  requestLink,
  setChildren,
  setText,
} from "./page.js";
import { isOpen } from "./tabs.js";

const MOST_OF_A_STATE = 50;

const firstSlot = (request) => request.start_slot ?? request.slot;

function load() {
  const page = (state) =>
    call(withQuery("requests", { state, order: "newest", limit: MOST_OF_A_STATE }));
  return Promise.all(byId("timeline-state").value.split(" ").map(page));
}

function when(request) {
  const [from, to] = request.start_time
    ? [request.start_time, request.end_time].map((time) => moment(time).slice(0, -3))
    : [`slots ${count(firstSlot(request))}`, count(request.end - 1)];
  return `${from} – ${to}${request.renew ? ", renewing" : ""}`;
}

function show(pages) {
  const requests = pages.flatMap((page) => page.requests);
  // Under billing the axis is the clock, since a booking may begin within a slot.
  const isTimed = requests.length && requests.every((each) => each.start_time) && caller.time;
  const span = (each) =>
    isTimed ? [each.start_time, each.end_time].map(Date.parse) : [firstSlot(each), each.end];
  const now = isTimed ? Date.parse(caller.time) : caller.slot;
  const last = Math.max(now + 1, ...requests.map((each) => span(each)[1]));
  const position = (at) => (100 * Math.max(at - now, 0)) / (last - now);
  requests.sort((a, b) => span(a)[0] - span(b)[0] || span(a)[1] - span(b)[1]);

  const row = (request) => {
    const [from, to] = span(request).map(position);
    const bar = element(
      "i",
      request.cause ? "troubled" : request.state === "active" ? "live" : "idle",
    );
    Object.assign(bar.style, {
      marginLeft: `${from}%`,
      width: `${(request.renew ? 100 : to) - from}%`,
    });
    Object.assign(bar, {
      role: "img",
      ariaLabel: request.state,
      title: request.cause ?? request.state,
    });
    const track = element("span", "track", bar);
    return element(
      "tr",
      "",
      cell("name", requestLink(request.id)),
      cell("", when(request)),
      cell("", track),
    );
  };
  setChildren(byId("timeline"), [requests, now], () => requests.map(row));
  const ends = isTimed
    ? ["now", moment(last)]
    : [`slot ${count(now)}`, `end of slot ${count(last - 1)}`];
  const labels = requests.length ? ends.map((text) => element("span", "", text)) : [];
  byId("timeline-axis").replaceChildren(element("span", "", ...labels));
  const hidden = pages.reduce((sum, page) => sum + page.total, 0) - requests.length;
  const more = hidden ? `${count(hidden)} that were ordered earlier are left out.` : "";
  setText(byId("timeline-more"), requests.length ? more : "There are none.");
}

const reload = latest(load, show);
export const refresh = () => isOpen("timeline") && reload();

byId("timeline-state").addEventListener("change", () => reload().catch(reportBug));
