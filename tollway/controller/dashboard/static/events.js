// The recent events, and from them the requests that each fault has moved or interrupted.

import {
  byId,
  cell,
  count,
  counted,
  moment,
  money,
  requestLink,
  setRows,
  setText,
} from "./page.js";
import { isOpen } from "./tabs.js";

export const READ_BACK = 2000;
const MOST_ROWS = 100;
const REPAIRS = ["reroute", "migrate", "interrupt", "replan", "at_risk", "miss"];
let all = [];
let repairs = []; // apart, so that a burst of admissions does not push them out
const byFault = new Map(); // the events of its latest failure, by the name of the part

const instances = (event) =>
  `${counted(event.count, "instance")} of ${event.function} in ${event.datacenter}`;
const places = ({ placements }) =>
  placements?.length ? ` in ${placements.map((each) => each.datacenter).join(" › ")}` : "";

const SENTENCES = {
  admit: (event) => `Admitted${places(event)}`,
  book: (event) => `Booked${places(event)}`,
  start: () => "Started as booked",
  replan: () => "Planned anew before its start",
  at_risk: (event) => `At risk: ${event.cause}`,
  miss: () => "Could not start",
  migrate: (event) => `Moved ${event.function} to ${event.datacenter}`,
  reroute: (event) => `Rerouted${event.path ? ` over ${event.path.join(" → ")}` : ""}`,
  interrupt: (event) => `Interrupted: ${event.cause}`,
  amend: (event) =>
    `Changed to ${count(event.bandwidth)} Mbps for ${counted(event.duration, "slot")}`,
  renew: (event) => `Renewed until slot ${count(event.end)}`,
  end: () => "Ended",
  create: (event) => `Created ${instances(event)}`,
  release: (event) => `Released ${instances(event)}`,
};

const describe = (event) =>
  [
    SENTENCES[event.event]?.(event) ?? event.event,
    event.recovered && "It is served again",
    event.faults && `Failed: ${event.faults.join(", ")}`,
    event.cost && `It cost ${money(event.cost)}`,
  ]
    .filter(Boolean)
    .join(". ");

export function forget() {
  [all, repairs] = [[], []];
  byFault.clear();
}

export function add(events) {
  all = [...all, ...events].slice(-MOST_ROWS);
  repairs = [...repairs, ...events.filter((each) => REPAIRS.includes(each.event))].slice(
    -MOST_ROWS,
  );
  for (const event of events) {
    for (const fault of event.faults ?? []) {
      // No request uses a part while it is down, so a later time means that it has failed anew.
      if (byFault.get(fault)?.[0].time !== event.time) byFault.set(fault, []);
      byFault.get(fault).push(event);
    }
  }
}

export const forgetFault = (fault) => byFault.delete(fault);

export function affectedBy(fault) {
  const events = byFault.get(fault) ?? [];
  const ids = (is) => events.filter(is).map((each) => each.request);
  const cost = events.reduce((sum, each) => sum + (each.cost ?? 0), 0);
  return {
    moved: ids((each) => each.event !== "interrupt"),
    interrupted: ids((each) => each.event === "interrupt"),
    time: events[0]?.time,
    cost: Math.abs(cost) >= 0.005 && money(cost),
  };
}

export function show() {
  if (!isOpen("events")) return;
  const shown = (byId("events-kind").value ? repairs : all).toReversed();
  setRows(byId("events"), shown, (event) => [
    cell("muted", moment(event.time)),
    cell("number", count(event.slot)),
    cell("name", event.request ? requestLink(event.request) : ""),
    cell("words", describe(event)),
  ]);
  setText(byId("events-more"), shown.length ? "" : "No recent events.");
}

byId("events-kind").addEventListener("change", show);
