// What the card of the chosen request says about it.

import { describePrice } from "./form.js";
import { chainOf, count, counted, inWords, isLive, isRunning, leastPayment } from "./page.js";
import { moment, money } from "./page.js";

const volume = (packets, bytes) =>
  [packets !== null && counted(packets, "packet"), bytes !== null && counted(bytes, "byte")]
    .filter(Boolean)
    .join(", ");

function describeMatch(match) {
  const address = (host, port) => (port ? `${host} port ${port}` : host);
  const protocol =
    match.protocol === "any" && (match.source_port || match.destination_port)
      ? "tcp, udp"
      : match.protocol;
  const way = (from, to) =>
    `${address(from, match.source_port)} → ${address(to, match.destination_port)}`;
  const second = match.source_ipv6 ? ` and ${way(match.source_ipv6, match.destination_ipv6)}` : "";
  return `${protocol} ${way(match.source_ip, match.destination_ip)}${second}`;
}

function describeTerms(request) {
  const { duration, start_time: start } = request;
  const length = typeof duration === "string" ? duration : counted(duration, "slot");
  const first =
    start || request.start
      ? moment(start ?? request.start)
      : `slot ${count(request.start_slot ?? request.slot)}`;
  return [
    chainOf(request),
    `${count(request.bandwidth)} Mbps`,
    request.reply_bandwidth && `${count(request.reply_bandwidth)} Mbps back`,
    `${length} from ${first}`,
    request.apart && "kept apart",
    request.renew && isLive(request) && "renewed until ended",
  ]
    .filter(Boolean)
    .join(", ");
}

function describePlace({ datacenter, instance, share }) {
  const note = share ? `${count(share)} of a shared instance` : instance;
  return (datacenter ?? "no data centre") + (note ? ` (${note})` : "");
}

// `usage` is the usage record of a request that is over: its bill, and its final counts.
export function facts(request, usage) {
  const common = {
    Ends: `${request.source} → ${request.destination}`,
    Asked: describeTerms(request),
    Customer: request.customer,
  };
  if (!request.admitted) {
    const least = request.acceptable_payment;
    return {
      ...common,
      Reason: request.detail ?? inWords(request.reason),
      "Least payment":
        least === null
          ? "none would have done"
          : least >= 0 && `${leastPayment(least)}, when it was refused`,
    };
  }
  const traffic = request.traffic ?? usage;
  const dropped = traffic && traffic.dropped_packets + traffic.dropped_reply_packets;
  const earned = usage?.earned === undefined ? "" : `, which earned ${money(usage.earned)}`;
  return {
    [isRunning(request) ? "Interrupted" : "At risk"]: request.cause,
    Note: request.detail,
    ...common,
    [request.renew && isLive(request) ? "Next term" : "Until"]:
      request.end_time && moment(request.end_time),
    [isLive(request) ? "Pays" : "Agreed"]:
      describePrice(request) + ("profit" in request ? " as decided" : ""),
    Billed:
      usage && `${money(usage.revenue)} for ${counted(usage.slots_served, "slot")} served${earned}`,
    Settings: request.config && JSON.stringify(request.config),
    [isRunning(request) ? "Runs in" : "Placed in"]: request.placements
      .map(describePlace)
      .join(" › "),
    Pinned: request.pinned && "no policy moves it",
    Route: request.path.join(" → ") || (isLive(request) && "none at present"),
    Delay: request.delay && `${count(request.delay)} ms`,
    Match: request.match && describeMatch(request.match),
    Traffic:
      request.state !== "scheduled" &&
      ((traffic && volume(traffic.packets, traffic.bytes)) || "not counted"),
    Replies: traffic && volume(traffic.reply_packets, traffic.reply_bytes),
    Dropped: dropped && `${counted(dropped, "packet")} above the bandwidth`,
  };
}
