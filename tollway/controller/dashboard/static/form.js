// The form that posts a request, or asks for a quote.

import { call, readRequest } from "./api.js";
import { clearProblem, labelOf, numberIn, numberOrTextIn, report, requireValid } from "./fields.js";
import { settingsIn, showProblem } from "./fields.js";
import { byId, caller, element, leastPayment, money, setOptions, setText } from "./page.js";

const LONGEST_CHAIN = 6;
const NO_FUNCTION = ">"; // no function can have this name
const form = byId("new-request");
const fields = form.elements;
const [chain, result, optional] = ["chain", "post-result", "optional"].map(byId);
const optionalFields = [...optional.querySelectorAll("input, select")];
const namesOf = (items) => items.map(({ name }) => [name, name]);
const isFilled = (field) => (field.type === "checkbox" ? field.checked : field.value);

// A post without an answer may have been decided. Its id is used again, so that none is billed twice.
let unanswered = null;
let quotes = 0; // counts what makes a quote untrue
let isQuoteShown = false;
let isPosting = false;

// A choice that an edit of the scenario has removed is marked, never replaced by another.
function offer(select, pairs) {
  const isGone = Boolean(select.value) && !pairs.some(([name]) => name === select.value);
  setOptions(select, isGone ? [[select.value, `${select.value} (removed)`], ...pairs] : pairs);
  select.setCustomValidity(isGone ? "the network no longer has it" : "");
}

// Keeps exactly one empty choice after the chain's last function.
function fitChain() {
  for (const select of [...chain.children].slice(0, -1)) {
    if (select.value) continue;
    select.nextSibling.focus();
    select.remove();
  }
  const functions = namesOf(caller.functions);
  const fill = (select, index) => {
    offer(
      select,
      index ? [["", "then…"], ...functions] : [...functions, [NO_FUNCTION, "no function"]],
    );
    select.hidden = index > 0 && chain.firstChild.value === NO_FUNCTION;
    Object.assign(select, { name: "function", ariaLabel: `Function ${index + 1}` });
  };
  [...chain.children].forEach(fill);
  while (chain.children.length < LONGEST_CHAIN && chain.lastChild?.value !== "") {
    fill(chain.appendChild(element("select")), chain.children.length - 1);
  }
}

export function showChoices() {
  const isFirst = !fields.destination.value;
  offer(fields.source, namesOf(caller.sources));
  offer(fields.destination, namesOf(caller.destinations));
  if (isFirst) fields.destination.selectedIndex = caller.destinations.length - 1;
  fitChain();
  fields.duration.title = caller.currency ? "Slots, or a time such as 2h" : "Slots";
  fields.start.parentElement.hidden = fields.start.disabled = !caller.currency;
  fields.start_slot.parentElement.hidden = fields.start_slot.disabled = Boolean(caller.currency);
}

function readForm() {
  requireValid(form);
  const functions = [...chain.children].map((select) => select.value).filter(Boolean);
  const match = {
    protocol: fields.protocol.value || undefined,
    family: fields.family.value || undefined,
    destination_port: numberOrTextIn(fields.destination_port),
  };
  if (match.family && !match.protocol && !match.destination_port) {
    throw new Error("protocol: choose one, since a port is assigned only for IPv4");
  }
  const numbers = ["bandwidth", "payment", "max_delay", "reply_bandwidth", "start_slot"];
  return {
    id: fields.id.value || undefined,
    source: fields.source.value,
    destination: fields.destination.value,
    function: functions[0] === NO_FUNCTION ? [] : functions.length > 1 ? functions : functions[0],
    duration: numberOrTextIn(fields.duration),
    ...Object.fromEntries(numbers.map((name) => [name, numberIn(fields[name])])),
    start: fields.start.value ? new Date(fields.start.value).toISOString() : undefined,
    match: Object.values(match).some((each) => each !== undefined) ? match : undefined,
    customer: fields.customer.value || undefined,
    config: settingsIn(fields.config),
    renew: fields.renew.checked || undefined,
    apart: fields.apart.checked || undefined,
  };
}

export const describeOffer = ({ acceptable_payment: least }) =>
  least === null
    ? "No payment would do."
    : least >= 0
      ? `A payment of ${leastPayment(least)} would do.`
      : "";

export const describePrice = ({ revenue, profit }) =>
  money(revenue) + (profit === undefined ? "" : `, for a profit of ${money(profit)}`);

function describeQuote(quote) {
  if (!quote.admitted) return `It would be refused. ${quote.detail} ${describeOffer(quote)}`;
  const places = quote.placements.map((each) => each.datacenter).join(" › ") || "no data centre";
  return `It would run in ${places} and pay ${describePrice(quote)}. ${describeOffer(quote)}`;
}

function describeDecision(decision) {
  const { id, admitted, state } = decision;
  if (!admitted) return `${id} was refused. ${decision.detail} ${describeOffer(decision)}`;
  const since = ["active", "scheduled"].includes(state) ? "" : ` It is ${state} now.`;
  return `${id} was ${state === "scheduled" ? "booked" : "admitted"}, and pays ${describePrice(decision)}.${since}`;
}

// The API would answer a known id with the old decision, as if it were new.
async function requireNewId(id) {
  const known = id && ![".", ".."].includes(id) && (await readRequest(id));
  if (!known) return;
  throw new Error(`id: a request has this id already, and is ${known.state}; choose another`);
}

export function dropQuote() {
  quotes++;
  if (isQuoteShown) report(result, "");
  isQuoteShown = false;
}

async function quote() {
  const [body, turn] = [readForm(), ++quotes];
  await requireNewId(body.id);
  const answer = await call("quotes", "POST", body);
  if (turn !== quotes) return;
  report(result, describeQuote(answer));
  isQuoteShown = true;
}

function newId() {
  const bytes = [...crypto.getRandomValues(new Uint8Array(4))];
  return `web-${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

async function post(choose) {
  const body = readForm();
  const earlier = unanswered && (await readRequest(unanswered));
  if (earlier) {
    unanswered = null;
    finish(earlier, choose, "The earlier post had arrived, so nothing was sent again: ");
    return;
  }
  await requireNewId(body.id);
  const id = body.id ?? unanswered ?? newId();
  report(result, "Waiting for the decision…", "muted");
  try {
    finish(await call("requests", "POST", { ...body, id }), choose);
    unanswered = null;
  } catch (error) {
    if (!error.status || error.status >= 500) unanswered = id;
    if (error.status) throw error;
    throw new Error(
      "No answer came, so it may have been admitted. Post again to find out: it is not ordered twice",
    );
  }
}

// After a refusal the open fields stay, for a better offer.
function finish(decision, choose, preface = "") {
  for (const field of decision.admitted || !optional.open ? optionalFields : [fields.id]) {
    if (field.type === "checkbox") field.checked = false;
    else field.value = "";
  }
  showOptional();
  choose(decision.id, { reveal: false });
  report(result, preface + describeDecision(decision));
}

function showOptional() {
  const used = optionalFields.filter(isFilled).map(labelOf);
  setText(byId("in-use"), used.length && !optional.open ? ` in use: ${used.join(", ")}` : "");
}

export function start(choose) {
  form.addEventListener("input", () => {
    dropQuote();
    clearProblem(form);
  });
  form.addEventListener("change", showChoices);
  optional.addEventListener("toggle", showOptional);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (isPosting) return;
    dropQuote();
    clearProblem(form);
    report(result, "");
    const isQuote = event.submitter === byId("quote");
    isPosting = !isQuote;
    await (isQuote ? quote() : post(choose)).catch((error) => showProblem(form, result, error));
    if (!isQuote) isPosting = false;
  });
}
