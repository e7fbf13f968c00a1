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

export function setOptions(select, pairs) {
  const content = JSON.stringify(pairs);
  if (select.dataset.content === content) return;
  select.dataset.content = content;
  select.replaceChildren(...pairs.map(([value, text]) => new Option(text, value)));
}

export const colour = (name) =>
  getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

const format = (options) => new Intl.NumberFormat("en", options).format;
export const count = format({ maximumFractionDigits: 2 });
export const money = format({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
export const rate = format({ minimumFractionDigits: 2, maximumFractionDigits: 3 });
export const price = format({ maximumSignificantDigits: 3 });
export const percent = format({ style: "percent" });
export const compact = format({ notation: "compact", maximumSignificantDigits: 3 });
export const counted = (number, one, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;
export const chainOf = (request) => [request.function].flat().join(" › ");
export const badge = (state) => element("span", `state ${state}`, state);
export const cell = (className, content) => element("td", className, content);

// Leaves an unchanged table alone, so that a selection survives.
export function setRows(body, items, cells) {
  const content = JSON.stringify(items);
  if (body.content === content) return;
  body.content = content;
  body.replaceChildren(...items.map((item) => element("tr", "", ...cells(item))));
}

export const numberIn = (input) => (input.value ? input.valueAsNumber : undefined);

export function settingsIn(input) {
  try {
    return input.value.trim() ? JSON.parse(input.value) : undefined;
  } catch (error) {
    throw new Error(`The settings are not JSON: ${error.message}`);
  }
}
