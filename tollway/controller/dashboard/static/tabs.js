// The tabs of the lower card. Only the open one is kept up to date.

import { byId } from "./page.js";

const tabs = [...document.querySelectorAll("[role=tab]")];
let open = "requests";

export const isOpen = (name) => name === open;

export function start(onChange) {
  const select = (chosen) => {
    open = chosen.dataset.name;
    for (const tab of tabs) {
      tab.ariaSelected = tab === chosen;
      tab.tabIndex = tab === chosen ? 0 : -1;
      byId(`${tab.dataset.name}-panel`).hidden = tab !== chosen;
    }
    onChange();
  };
  tabs.forEach((tab, index) => {
    tab.addEventListener("click", () => select(tab));
    tab.addEventListener("keydown", (event) => {
      const step = { ArrowRight: 1, ArrowLeft: -1 }[event.key];
      const next = step && tabs.at((index + step) % tabs.length);
      next?.focus();
      next?.click();
    });
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select, textarea")) return;
    event.preventDefault();
    select(tabs[0]);
    byId("search").focus();
  });
}
