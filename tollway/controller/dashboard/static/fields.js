// Reading a form's fields, and showing an error at the field that it is about.

import { element, setText } from "./page.js";

const SAME_FIELD = { match: "protocol" };

export const labelOf = (field) =>
  field.ariaLabel ?? [...field.labels[0].childNodes].find((node) => node.data?.trim()).data.trim();
export const numberIn = (input) => (input.value ? input.valueAsNumber : undefined);

// A duration may also be "2h", and a port "80-90".
export function numberOrTextIn(input) {
  const text = input.value.trim();
  return /^-?[\d.]+$/.test(text) && !Number.isNaN(Number(text)) ? Number(text) : text || undefined;
}

export function settingsIn(input) {
  if (!input.value.trim()) return undefined;
  try {
    const settings = JSON.parse(input.value);
    if (settings?.constructor === Object) return settings;
  } catch (error) {
    throw new Error(`config: this is not JSON (${error.message})`);
  }
  throw new Error("config: put each function's settings under its name, in braces");
}

// The browser's own check would say nothing of a field that is folded away.
export function requireValid(form) {
  const field = [...form.elements].find((each) => each.willValidate && !each.validity.valid);
  if (field) throw Object.assign(new Error(field.validationMessage), { field });
}

export function report(line, text, className = "") {
  line.className = className;
  setText(line, text);
  if (text) line.scrollIntoView({ block: "nearest" });
}

export function clearProblem(form) {
  form.querySelector(".problem")?.remove();
  for (const field of form.querySelectorAll("[aria-invalid]")) {
    field.removeAttribute("aria-invalid");
    field.removeAttribute("aria-describedby");
  }
}

// The API writes "request 1: match.destination_port: cause" or "body: config.nat.port: cause".
function findField(form, message) {
  const [, path, cause] = message.match(/^(?:(?:request 1|body): )?([a-z_]+[^:\s]*): (.*)$/s) ?? [];
  const [key, ...inner] = path?.split(/[.[]/) ?? [];
  const name = key === "match" && inner.length ? inner.pop() : (SAME_FIELD[key] ?? key);
  const field = [...form.elements].find((each) => each.name === name && !each.closest("[hidden]"));
  return [field, key === "config" && inner.length ? `${inner.join(".")}: ${cause}` : cause];
}

function lastInRow(field) {
  const own = field.closest(".fields > *");
  if (!own) return field.closest(".bar");
  const bottom = (box) => Math.round(box.getBoundingClientRect().bottom);
  return [...own.parentElement.children].findLast((each) => bottom(each) === bottom(own));
}

// An error that is about no field goes to `line`.
export function showProblem(form, line, error) {
  const [field, cause] = error.field
    ? [error.field, error.message]
    : findField(form, error.message);
  if (!field) {
    const text = error.message.replace(/^(request 1|body): /, "").replace(/\.?$/, ".");
    return report(line, text[0].toUpperCase() + text.slice(1), "error");
  }
  report(line, "");
  clearProblem(form);
  const problem = element("p", "problem error", `${labelOf(field)}: ${cause}`);
  Object.assign(problem, { id: `${form.getAttribute("id")}-problem`, role: "alert" });
  field.closest("details")?.setAttribute("open", "");
  lastInRow(field).after(problem);
  field.ariaInvalid = true;
  field.setAttribute("aria-describedby", problem.id);
  problem.scrollIntoView({ block: "nearest" });
  field.focus();
}
