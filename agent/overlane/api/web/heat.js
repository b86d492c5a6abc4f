// The latency heat map, and the detours that are faster than a direct link.

import { byId, span, update } from "./dom.js";
import { gridOf, paintHeat } from "./heat-canvas.js";
import { hideTip, showTip } from "./tooltip.js";
import { ms, nothing, pathText, percent, table, wayText } from "./widgets.js";

const MAX_DETOURS_LISTED = 50;
const STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const canvas = byId("heat");
let latency;
let order = []; // names, with neighbours side by side
let grid;
let cursor = null; // [row, column]

export function showHeat(overlay) {
  latency = overlay.latency;
  if (order.length !== latency.names.length || !order.every((name) => latency.index.has(name))) {
    order = nearestNeighbourOrder(latency);
    cursor = null;
  }
  canvas.hidden = order.length < 2;
  byId("heat-empty").hidden = !canvas.hidden;
  const columns = [
    ["Best detours", (x) => pathText(latency.path(x.i, x.j)), "prose"],
    ["Direct", (x) => (x.link ? ms(x.link.rtt_ms) : span("bad", "down")), "number"],
    ["Detour", (x) => ms(x.bestMs), "number"],
    ["Saves", (x) => (x.link ? span("detour", ms(x.savedMs)) : nothing()), "number"],
  ];
  const best = latency.detours.slice(0, MAX_DETOURS_LISTED);
  update(byId("detours"), table(columns, best, "No relay is clearly faster than a direct link."));
  draw();
}

/** From an outlying node to the nearest one left, and so on, so that regions show as blocks. */
function nearestNeighbourOrder(latency) {
  const left = [...latency.names];
  const apart = (a, b) => (a === b ? 0 : latency.between(a, b));
  const from = (name) => left.sort((a, b) => apart(name, a) - apart(name, b) || 0);
  const chain = from(left[0]).splice(-1);
  while (left.length) chain.push(from(chain.at(-1)).shift());
  return chain;
}

const pairAt = (row, column) => latency.pair(latency.index.get(order[row]), latency.index.get(order[column]));

function draw() {
  const width = byId("heat-frame").clientWidth;
  if (!latency || !width) return;
  const maxMs = latency.links.flat().reduce((most, link) => Math.max(most, link?.rtt_ms ?? 0), 1);
  update(byId("heat-most"), ms(maxMs));
  if (canvas.hidden) return;
  grid = gridOf(order.length, width);
  paintHeat(canvas, grid, { order, pairAt, maxMs, cursor });
}

function cellTooltip(row, column) {
  if (row === column) return [order[row]];
  const { i, j, link, down, bestMs, savedMs, wins } = pairAt(row, column);
  const direct = link ? `${ms(link.rtt_ms)}, ${percent(link.loss)} loss` : down ? "down" : "not measured";
  const relayed = wins || (!link && bestMs < Infinity);
  return [
    `${order[row]} to ${order[column]}`,
    `Direct: ${direct}`,
    link && link.way !== "direct" && `Link: ${wayText(link.way)}`,
    relayed && `Detour: ${ms(bestMs)} by ${latency.path(i, j).slice(1, -1).join(", ")}`,
    wins && link && span("detour", `Saves ${ms(savedMs)} (${percent(savedMs / link.rtt_ms)})`),
  ];
}

function moveTo(cell) {
  if (String(cell) === String(cursor)) return;
  cursor = cell;
  draw();
  if (!cell) return hideTip();
  const [{ left, top }, [row, column]] = [canvas.getBoundingClientRect(), cell];
  showTip(left + grid.left + (column + 0.8) * grid.w, top + grid.top + (row + 0.8) * grid.h, cellTooltip(row, column));
}

function onPointer({ offsetX, offsetY }) {
  const cell = [(offsetY - grid.top) / grid.h, (offsetX - grid.left) / grid.w].map(Math.floor);
  moveTo(cell.every((at) => at >= 0 && at < order.length) ? cell : null);
}

canvas.addEventListener("pointermove", onPointer);
canvas.addEventListener("pointerdown", onPointer);
canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && moveTo(null));
canvas.addEventListener("blur", () => moveTo(null));
canvas.addEventListener("keydown", (event) => {
  const step = STEPS[event.key];
  if (!step) return;
  event.preventDefault();
  moveTo((cursor ?? [0, 0]).map((at, axis) => Math.min(order.length - 1, Math.max(0, at + step[axis]))));
});
addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
