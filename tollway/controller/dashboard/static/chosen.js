// The card of the chosen request, with the buttons that change, migrate or end it.

import { call, latest, readRequest, reportBug, requestPath, withQuery } from "./api.js";
import { facts } from "./facts.js";
import { clearProblem, numberIn, numberOrTextIn, report, requireValid } from "./fields.js";
import { settingsIn, showProblem } from "./fields.js";
import { showRoute } from "./network.js";
import {
  byId,
  isLive,
  isRunning,
  leastPayment,
  money,
  setFacts,
  setOptions,
  setText,
} from "./page.js";
import { focusChosen, markChosen } from "./requests.js";

const COUNTS_MS = 1000;
const OUTDATED =
  "Nothing was done, because the request has changed meanwhile. Check it, and try again.";
const UNANSWERED =
  "No answer came, so it may have been done. The card shows it once the controller answers.";
const [card, form, result, dialog] = ["chosen", "change", "action-result", "confirm"].map(byId);
const fields = form.elements;
let datacenters = [];
let onChange = null;

// Each choice is a new object, so an answer that comes late can tell that its card is gone.
// `request` is as last read, and `base` as it was when the form for changes was filled from it.
let choice = null;

const termsOf = (request) => ({
  duration: String(request.duration),
  bandwidth: String(request.bandwidth),
  payment: "",
  config: request.config ? JSON.stringify(request.config) : "",
});

function editedFields() {
  const terms = Object.entries(choice.base ? termsOf(choice.base) : {});
  const edited = terms.filter(([name, text]) => fields[name].value !== text).map(([name]) => name);
  return choice.base?.renew && !fields.renew.checked ? [...edited, "renew"] : edited;
}

function fillForm(request, kept = []) {
  for (const [name, text] of Object.entries(termsOf(request))) {
    if (!kept.includes(name) && fields[name].value !== text) fields[name].value = text;
  }
  fields.renew.checked = !kept.includes("renew");
  fields.renew.parentElement.hidden = !request.renew;
  choice.base = request;
}

function showTargets() {
  const { placements } = choice.request;
  const position = byId("move-what").value;
  const moving = position ? [placements[position]] : placements;
  const targets = datacenters.filter(
    (datacenter) =>
      moving.every((each) => Object.hasOwn(datacenter.functions, each.function)) &&
      moving.some((each) => each.datacenter !== datacenter.name),
  );
  setOptions(
    byId("move-to"),
    targets.map(({ name }) => [name, `to ${name}`]),
  );
  byId("move-to").hidden = byId("migrate").hidden = !targets.length;
}

function show({ asked, request, usage }) {
  if (asked !== choice) return;
  const [focused, state] = [document.activeElement, request?.state ?? "unknown"];
  choice.request = request;
  card.hidden = false;
  setText(byId("chosen-title"), `Request ${choice.id}`);
  setText(byId("chosen-state"), state);
  byId("chosen-state").className = `state ${state}`;
  setFacts(
    byId("facts"),
    request ? facts(request, usage) : { Gone: "The controller has no request with this id." },
  );
  byId("actions").hidden = form.hidden = !isLive(request);
  byId("trace").hidden = byId("move").hidden = !isRunning(request);
  if (isLive(request)) {
    const steps = request.placements.map((each, position) => [String(position), each.function]);
    setOptions(byId("move-what"), [["", "whole chain"], ...steps]);
    byId("move-what").hidden = steps.length < 2 || datacenters.length < 2;
    showTargets();
    setText(byId("end"), isRunning(request) ? "End now" : "Cancel booking");
    if (!editedFields().length) fillForm(request);
  }
  if (choice.focus || (card.contains(focused) && focused.closest("[hidden]"))) card.focus();
  if (choice.reveal) card.scrollIntoView({ block: "nearest" });
  choice.focus = choice.reveal = false;
  showRoute(request);
}

async function load() {
  const asked = choice;
  const request = asked && (await readRequest(asked.id));
  const isOver = request?.admitted && !isLive(request);
  const [usage] = isOver ? await call(withQuery("usage", { id: asked.id })) : [];
  return { asked, request, usage };
}

export const refresh = latest(load, (loaded) => loaded.asked && show(loaded));

export function choose(id, { focus = false, reveal = true } = {}) {
  if (id !== null && id === choice?.id) {
    Object.assign(choice, { focus, reveal });
  } else {
    choice = id === null ? null : { id, focus, reveal };
    card.hidden = true;
    report(result, "");
    clearProblem(form);
    markChosen(id);
    byId("move-what").value = "";
  }
  if (choice) refresh().catch(reportBug);
  else showRoute(null);
}

function close() {
  if (card.contains(document.activeElement)) focusChosen();
  choose(null);
}

// One action at a time. `action` gives the sentence to show.
async function act(action) {
  const asked = choice;
  if (asked.isBusy) return;
  asked.isBusy = true;
  clearProblem(form);
  report(result, "");
  const outcome = await action(asked).catch((error) => error);
  if (outcome.status === 412 || !(outcome instanceof Error)) await refresh().catch(reportBug);
  asked.isBusy = false;
  onChange();
  if (asked !== choice) return;
  if (!(outcome instanceof Error)) return report(result, outcome);
  if (outcome.status === 412) {
    // Edited settings would replace the other's unseen, so the card must be read first.
    if (choice.request) fillForm(choice.request, editedFields());
    return report(result, OUTDATED, "error");
  }
  if (outcome.body && !outcome.status) return report(result, UNANSWERED, "error");
  const least = outcome.body?.acceptable_payment;
  if (least) outcome.message += ` A total of ${leastPayment(least)} would do.`;
  showProblem(form, result, outcome);
}

async function amend(asked) {
  requireValid(form);
  const { base } = asked;
  // The API keeps the settings of a function that is not named, but here they were deleted.
  const defaults = Object.fromEntries(Object.keys(base.config ?? {}).map((name) => [name, {}]));
  const terms = {
    duration: numberOrTextIn(fields.duration),
    bandwidth: numberIn(fields.bandwidth),
    payment: numberIn(fields.payment),
    config: { ...defaults, ...settingsIn(fields.config) },
    renew: false,
  };
  const edited = editedFields();
  if (!edited.length) return "Nothing was edited.";
  const body = Object.fromEntries(edited.map((name) => [name, terms[name]]));
  const amended = await call(requestPath(asked.id), "PATCH", body, base.tag);
  asked.base = null;
  return `Changed. It pays ${money(amended.revenue)} ${amended.renew ? "up to its next term" : "in all"}.`;
}

async function migrate({ id, request }) {
  const [position, datacenter] = [byId("move-what").value, byId("move-to").value];
  const body = { datacenter, ...(position && { position: Number(position) }) };
  await call(`${requestPath(id)}/migrate`, "POST", body, request.tag);
  return `Moved to ${datacenter}.`;
}

async function end({ id, request }) {
  const [question, answer] = isRunning(request)
    ? [`End ${id} now? Its traffic stops, and it cannot be started again.`, "End it"]
    : [`Cancel the booking ${id}? Its capacity may then go to others.`, "Cancel it"];
  setText(byId("question"), question);
  setText(byId("confirm-end"), answer);
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
  if (dialog.returnValue) await call(requestPath(id), "DELETE", undefined, request.tag);
  return "";
}

async function trace() {
  const asked = choice;
  report(result, "Watching its packets…", "muted");
  const { summary, message } = await call(`traces/${encodeURIComponent(asked.id)}`).catch(
    reportBug,
  );
  if (asked === choice) report(result, summary ?? message, summary ? "" : "error");
}

export function showTopology(topology) {
  datacenters = topology.datacenters;
}

export function start(refreshAll) {
  onChange = refreshAll;
  form.addEventListener("input", () => clearProblem(form));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    act(amend);
  });
  byId("trace").addEventListener("click", trace);
  byId("end").addEventListener("click", () => act(end));
  byId("keep").addEventListener("click", () => dialog.close());
  byId("confirm-end").addEventListener("click", () => dialog.close("end"));
  byId("migrate").addEventListener("click", () => act(migrate));
  byId("move-what").addEventListener("change", showTargets);
  byId("close").addEventListener("click", close);
  document.addEventListener("keydown", ({ key }) => key === "Escape" && !dialog.open && close());
  // Packets pass without any event.
  const isCounting = () => choice?.request?.traffic && document.body.dataset.connection === "live";
  setInterval(() => isCounting() && !document.hidden && refresh().catch(reportBug), COUNTS_MS);
}
