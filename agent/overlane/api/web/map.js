// The overlay, drawn: nodes by latency, lanes along their paths, and links that are down.

import { byId, html, span, svg, update } from "./dom.js";
import { placeLabels } from "./labels.js";
import { Layout } from "./layout.js";
import { isHidden, reachNote, stateOf } from "./nodes.js";
import { hideTip, showTip } from "./tooltip.js";
import { ms, pathText, plural, total } from "./widgets.js";

const NEAREST_DRAWN = 3;
const MAX_TIP_LINES = 6;
const CURVATURE = 0.09; // each hop bends to its left, so that the two directions do not hide each other

const [map, frame, serviceSelect] = ["map", "map-frame", "map-service"].map(byId);
const layout = new Layout();
let overlay;
let bundles = [];

export function showMap(latest) {
  overlay = { ...latest, members: latest.members.filter((node) => node.status !== "left") };
  layout.fit(overlay.members.map((node) => node.name), overlay.latency);
  const choice = serviceSelect.value;
  const options = overlay.services.map(({ name }) => html("option", { value: name }, name));
  update(serviceSelect, html("option", { value: "" }, "All services"), options);
  serviceSelect.value = overlay.services.some(({ name }) => name === choice) ? choice : "";
  const { silent } = overlay;
  const who = silent.length > 3 ? plural(silent.length, "node") : silent.join(", ");
  update(byId("map-note"), who && `No answer from ${who}: lanes that enter there are missing.`);
  draw();
}

function draw() {
  const { clientWidth: width, clientHeight: height } = frame;
  if (!overlay || !width) return;
  const points = layout.project(width, height);
  const radius = points.size > 40 ? 4 : 6;
  const placed = (names) => names.every((name) => points.has(name));
  const line = (style) => (ends) => {
    const [[x1, y1], [x2, y2]] = ends.map((name) => points.get(name));
    return svg("line", { class: style, x1, y1, x2, y2 });
  };
  bundles = bundleByPath(overlay.lanes.filter((x) => placed(x.path) && [x.service, ""].includes(serviceSelect.value)));
  const widest = Math.max(8, ...bundles.map((bundle) => bundle.count));
  const room = Math.min(1, width / 24 / bundles.length);
  const thickness = (bundle) => 0.8 + radius * room * Math.sqrt(bundle.count / widest);
  const notAlive = overlay.members.filter((node) => node.status !== "alive");
  const named = new Map([...notAlive.map(({ name }) => [name, points.get(name)]), ...points]); // these first
  update(
    map,
    svg("g", {}, nearestLinks(overlay.latency).map(line("link"))),
    svg("g", {}, overlay.down.filter(placed).map(line("down"))),
    svg("g", {}, bundles.map((bundle, index) =>
      svg("path", {
        class: `lanes ${bundle.violating ? "violating" : bundle.path.length > 2 ? "relayed" : "direct"}`,
        d: pathData(bundle.path.map((name) => points.get(name)), radius),
        "stroke-width": thickness(bundle).toFixed(1),
        "data-bundle": index,
      }))),
    svg("g", {}, overlay.members.map((node) => marker(node, points.get(node.name), radius))),
    svg("g", { "aria-hidden": true },
      placeLabels(named, radius + 2, width, height).map(({ text, x, y }) => svg("text", { x, y }, text))),
  );
  highlight(map.querySelector(".node:hover, .node:focus")?.dataset.node);
}

function bundleByPath(groups) {
  const byPath = new Map();
  for (const group of groups) {
    const key = JSON.stringify(group.path);
    byPath.set(key, [...(byPath.get(key) ?? []), group]);
  }
  const all = [...byPath.values()].map((alike) => (
    { path: alike[0].path, groups: alike, count: total(alike, "count"), violating: total(alike, "violating") }));
  return all.sort((a, b) => a.violating - b.violating || a.path.length - b.path.length); // violating lanes on top
}

/** Drawing every link would hide the map, and the nearest few show its shape. */
const nearestLinks = (latency) =>
  latency.links.flatMap((row) =>
    row.filter(Boolean).sort((a, b) => a.rtt_ms - b.rtt_ms).slice(0, NEAREST_DRAWN).map((x) => [x.from, x.to]));

/** Lanes that are served where they enter are a ring. */
function pathData(stops, radius) {
  const [[x, y], ring] = [stops[0], radius + 4];
  if (stops.length === 1) return `M${x} ${y - ring}a${ring} ${ring} 0 1 0 0.01 0`;
  const hops = stops.slice(1).map(([x2, y2], i) => {
    const [x1, y1] = stops[i];
    return `Q${(x1 + x2) / 2 + CURVATURE * (y2 - y1)} ${(y1 + y2) / 2 - CURVATURE * (x2 - x1)} ${x2} ${y2}`;
  });
  return `M${x} ${y}${hops.join("")}`;
}

function marker(node, [x, y], r) {
  const cross = `M${-r} ${-r}L${r} ${r}M${r} ${-r}L${-r} ${r}`;
  const d = node.status === "dead" ? cross : node.role === "relay" ? `M0 ${-r}L${r} 0 0 ${r} ${-r} 0Z` : null;
  const attributes = {
    class: `node ${node.role} ${node.status}${node.draining || node.standby ? " withdrawn" : ""}${isHidden(node) ? " hidden" : ""}`,
    transform: `translate(${x} ${y})`,
    tabindex: 0,
    role: "img",
    "aria-label": `${node.name}, ${node.role}, ${stateOf(node)[0]}`,
    "data-node": node.name,
  };
  const shape = d ? svg("path", { class: "shape", d }) : svg("circle", { class: "shape", r: r - 1 });
  return svg("g", attributes, svg("circle", { class: "halo", r: r + 3 }), shape);
}

function highlight(name) {
  for (const path of map.querySelectorAll(".lanes")) {
    path.classList.toggle("dim", name !== undefined && !bundles[path.dataset.bundle].path.includes(name));
  }
}

function nodeTooltip(name) {
  const node = overlay.members.find((member) => member.name === name);
  const lanes = (where) => total(bundles.filter(({ path }) => where(path)), "count");
  const [state, style] = stateOf(node);
  return [
    name,
    [`${node.role} at ${node.address}, `, span(style, state)],
    reachNote(node),
    `Lanes: ${lanes((path) => path[0] === name)} enter, ${lanes((path) => path.slice(1, -1).includes(name))}` +
      ` pass through, ${lanes((path) => path.at(-1) === name)} are served`,
    Object.keys(node.instances).length && `Runs ${Object.keys(node.instances).join(", ")}`,
  ];
}

const bundleTooltip = ({ path, groups }) => [
  pathText(path),
  ...groups.slice(0, MAX_TIP_LINES).map((x) => [
    `${x.service}: ${plural(x.count, "lane")}, ${ms(x.rtt_ms)}`,
    x.violating > 0 && span("bad", `, ${x.violating} over SLA`),
  ]),
  groups.length > MAX_TIP_LINES && `and ${plural(groups.length - MAX_TIP_LINES, "more service")}`,
];

function onPointer(event) {
  const target = event.target.closest("[data-node], [data-bundle]");
  highlight(target?.dataset.node);
  if (!target) return hideTip();
  const { node, bundle } = target.dataset;
  const box = target.getBoundingClientRect();
  const lines = node === undefined ? bundleTooltip(bundles[bundle]) : nodeTooltip(node);
  showTip(event.clientX ?? box.right, event.clientY ?? box.bottom, lines);
}

function onLeave() {
  highlight();
  hideTip();
}

frame.addEventListener("pointermove", onPointer);
frame.addEventListener("focusin", onPointer);
frame.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && onLeave());
frame.addEventListener("focusout", onLeave);
serviceSelect.addEventListener("change", draw);
new ResizeObserver(draw).observe(frame);
