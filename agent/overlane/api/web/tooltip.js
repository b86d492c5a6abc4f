// The one tooltip.

import { byId, html, update } from "./dom.js";

const GAP_PX = 14;
const box = byId("tooltip");

export function showTip(x, y, [title, ...lines]) {
  update(box, html("b", {}, title), lines.filter(Boolean).map((line) => html("p", {}, line)));
  box.hidden = false;
  box.style.left = "0";
  const beside = (at, size, room) => Math.max(4, at + GAP_PX + size < room ? at + GAP_PX : at - GAP_PX - size);
  const { width, height } = box.getBoundingClientRect();
  box.style.left = `${beside(x, width, document.documentElement.clientWidth)}px`;
  box.style.top = `${beside(y, height, innerHeight)}px`;
}

export function hideTip() {
  box.hidden = true;
}

addEventListener("keydown", (event) => event.key === "Escape" && hideTip());
