// Small helpers for the page. Text reaches it only as text nodes, never as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Leaves equal text alone, so that a selection survives and a screen reader stays quiet.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Keeps the choice, if it is still offered.
export function setOptions(select, pairs) {
  const [content, before] = [JSON.stringify(pairs), select.value];
  if (select.dataset.content === content) return;
  select.dataset.content = content;
  select.replaceChildren(
    ...pairs.map(([value, text]) => new Option(text, value, false, value === before)),
  );
}

// Who is looking: the answer of `/v1/me`.
export const caller = {};
export const isCustomer = () => caller.role === "customer";

export const colour = (name) =>
  getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

const format = (options) => new Intl.NumberFormat("en", options).format;
export const count = format({ maximumFractionDigits: 2 });
const cents = format({
  minimumFractionDigits: 2,
  maximumFractionDigits: 2,
  signDisplay: "negative",
});
// Two sums of the same amounts must not differ by a cent because of their last bits.
export const money = (amount) => cents(Number(amount.toPrecision(14)));
export const rate = format({ minimumFractionDigits: 2, maximumFractionDigits: 3 });
export const price = format({ maximumSignificantDigits: 3 });
export const percent = format({ style: "percent" });
export const compact = format({ notation: "compact", maximumSignificantDigits: 3 });
export const counted = (number, one, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;
export const chainOf = (request) => [request.function].flat().join(" › ") || "no function";
export const inWords = (key) => key.replaceAll("_", " ");
export const badge = (state) => element("span", `state ${state}`, state);
export const cell = (className, ...content) => element("td", className, ...content);
export const isRunning = (request) => ["active", "interrupted"].includes(request?.state);
export const isLive = (request) => isRunning(request) || request?.state === "scheduled";

// Rounded up, because a payment that is a fraction of a cent short is refused.
export const leastPayment = (amount) => money(Math.ceil(Number((100 * amount).toFixed(7))) / 100);

const clock = new Intl.DateTimeFormat("sv", { dateStyle: "short", timeStyle: "medium" });
export const moment = (time) => (time ? clock.format(new Date(time)) : "–");

function link(text, data) {
  const button = element("button", "link", text);
  button.type = "button";
  Object.assign(button.dataset, data);
  return button;
}

export const requestLink = (id) => link(id, { request: id });
export const placeLink = (text, ...names) => link(text, { place: JSON.stringify(names) });

export function listed(items, most) {
  const shown = items.slice(0, most).flatMap((item, index) => [index ? ", " : "", item].flat());
  return items.length > most ? [...shown, ` and ${count(items.length - most)} more`] : shown;
}

// Leaves the same content alone, so that a selection survives. Otherwise the focus follows its link.
export function setChildren(parent, data, build) {
  const content = JSON.stringify(data);
  if (parent.content === content) return;
  parent.content = content;
  const links = () => [...parent.querySelectorAll("button")];
  const focused = document.activeElement;
  const position = links().indexOf(focused);
  parent.replaceChildren(...build());
  if (position < 0) return;
  const same = links().find((each) => each.textContent === focused.textContent);
  const next = same ?? links()[position] ?? links().at(-1);
  next?.focus({ preventScroll: true });
  const box = parent.closest(".scroll");
  if (box && next) keepInside(box, next);
}

// Unlike `scrollIntoView`, this leaves the window where the user has put it.
function keepInside(box, child) {
  const [outer, inner] = [box, child].map((each) => each.getBoundingClientRect());
  box.scrollTop += Math.max(inner.bottom - outer.bottom, 0);
}

export const setRows = (body, items, cells) =>
  setChildren(body, items, () => items.map((item) => element("tr", "", ...cells(item))));

export function setFacts(list, facts) {
  const texts = Object.entries(facts)
    .filter(([, text]) => text)
    .flat();
  if (list.children.length !== texts.length) {
    list.replaceChildren(...texts.map((_, index) => element(index % 2 ? "dd" : "dt")));
  }
  texts.forEach((text, index) => setText(list.children[index], text));
}

export function whenSettled(action, milliseconds = 120) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, milliseconds);
  };
}

// Fills an element with "11–20 of 45" and two buttons. `reload` reads the page at `offset`.
export class Pager {
  offset = 0;

  constructor(id, size, reload) {
    Object.assign(this, { size, reload, range: element("span", "range muted") });
    [this.newer, this.older] = Object.entries({ Newer: -size, Older: size }).map(([text, step]) => {
      const button = element("button", "", text);
      const turn = () => button.ariaDisabled !== "true" && this.turnTo(this.offset + step);
      button.addEventListener("click", turn);
      return button;
    });
    byId(id).append(this.range, this.newer, this.older);
  }

  turnTo(first) {
    this.offset = Math.max(first, 0);
    this.reload();
  }

  show(total, offset = this.offset) {
    if (offset && offset >= total) this.turnTo((Math.ceil(total / this.size) - 1) * this.size);
    const last = Math.min(offset + this.size, total);
    setText(
      this.range,
      offset < total ? `${count(offset + 1)}–${count(last)} of ${count(total)}` : "",
    );
    // Unlike `disabled`, this keeps the keyboard's focus on the button.
    this.newer.ariaDisabled = offset === 0;
    this.older.ariaDisabled = last >= total;
  }
}
