// The form that posts a request, or asks for a quote.

import { call } from "./api.js";
import { byId, element, money, numberIn, setOptions, setText, settingsIn } from "./page.js";

const LONGEST_CHAIN = 6;
const form = byId("new-request");
const fields = form.elements;
const chain = byId("chain");
const namesOf = (items) => items.map(({ name }) => [name, name]);

// Keeps exactly one empty choice after the chain's last function.
function fitChain(functions) {
  for (const select of [...chain.children].slice(0, -1)) {
    if (select.value) continue;
    select.nextSibling.focus();
    select.remove();
  }
  while (chain.children.length < LONGEST_CHAIN && chain.lastChild?.value !== "") {
    const select = element("select");
    setOptions(select, chain.lastChild ? [["", "then…"], ...functions] : functions);
    chain.append(select);
  }
  [...chain.children].forEach((select, index) => (select.ariaLabel = `Function ${index + 1}`));
}

function readForm() {
  const number = (name) => numberIn(fields[name]);
  const functions = [...chain.children].map((select) => select.value).filter(Boolean);
  const match = {
    protocol: fields.protocol.value || undefined,
    destination_port: number("destination_port"),
  };
  return {
    id: fields.name.value || undefined,
    source: fields.source.value,
    destination: fields.destination.value,
    function: functions.length > 1 ? functions : functions[0],
    bandwidth: number("bandwidth"),
    duration: number("duration"),
    payment: number("payment"),
    max_delay: number("max_delay"),
    match: match.protocol || match.destination_port ? match : undefined,
    customer: fields.customer.value || undefined,
    config: settingsIn(fields.config),
  };
}

function report(text, className = "muted") {
  byId("post-result").className = className;
  setText(byId("post-result"), text);
}

function describeQuote(quote) {
  const least = quote.acceptable_payment;
  const offer =
    least === null ? "No payment would do now." : `A payment of ${money(least)} would do.`;
  if (!quote.admitted) return `It would be refused. ${quote.detail} ${offer}`;
  const places = quote.placements.map((each) => each.datacenter).join(" › ");
  return `It would run in ${places} and pay ${money(quote.revenue)}, for a profit of ${money(quote.profit)}. ${offer}`;
}

export function start(topology, choose) {
  const ends = namesOf(topology.hosts ?? topology.switches);
  setOptions(fields.source, ends);
  setOptions(fields.destination, ends);
  fields.destination.selectedIndex = ends.length - 1;
  const functions = namesOf(topology.functions);
  fitChain(functions);
  chain.addEventListener("change", () => fitChain(functions));

  let posting = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (posting) return;
    posting = true;
    try {
      if (event.submitter === byId("quote")) {
        return report(describeQuote(await call("quotes", "POST", readForm())), "");
      }
      const decision = await call("requests", "POST", readForm());
      report(
        `${decision.id} was ${decision.admitted ? `admitted, for a profit of ${money(decision.profit)}` : "refused"}.`,
      );
      fields.name.value = "";
      choose(decision);
    } catch (error) {
      report(error.message, "error");
    } finally {
      posting = false;
    }
  });
}
