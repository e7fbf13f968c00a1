// The tabs of the lower card. Only the open one is kept up to date.

import { byId } from "./page.js";

const tabs = [...document.querySelectorAll("[role=tab]")];
let open = "requests";
let onChange = null;

export const isOpen = (name) => name === open;

export function select(name) {
  open = name;
  for (const tab of tabs) {
    tab.ariaSelected = tab.dataset.name === name;
    tab.tabIndex = tab.dataset.name === name ? 0 : -1;
    byId(`${tab.dataset.name}-panel`).hidden = tab.dataset.name !== name;
  }
  // A long list takes the place of the network.
  document.body.dataset.tall = "tall" in byId(`${name}-tab`).dataset;
  onChange();
}

export function showNetwork() {
  if (document.body.dataset.tall === "true") select("requests");
  byId("network-card").scrollIntoView({ block: "nearest" });
}

export function offer(name, isOffered) {
  byId(`${name}-tab`).hidden = !isOffered;
  if (!isOffered && isOpen(name)) select("requests");
}

export function start(refresh) {
  onChange = refresh;
  for (const tab of tabs) {
    tab.addEventListener("click", () => select(tab.dataset.name));
    tab.addEventListener("keydown", (event) => {
      const step = { ArrowRight: 1, ArrowLeft: -1 }[event.key];
      const shown = tabs.filter((each) => each.offsetParent);
      const next = step && shown.at((shown.indexOf(tab) + step) % shown.length);
      next?.focus();
      next?.click();
    });
  }
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select, textarea")) return;
    event.preventDefault();
    select("requests");
    byId("search").focus();
  });
}
