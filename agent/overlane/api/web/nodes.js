// The nodes, with their load.

import { byId, html, span, update } from "./dom.js";
import { isPresent } from "./latency.js";
import { gauge, matches, nothing, number, percent, table, wayText } from "./widgets.js";

const STYLES = { alive: "good", suspect: "warn", dead: "bad", left: "faint" };
const URGENCY = ["bad", "warn", "good", "faint"];

const filter = byId("nodes-filter");
let members = [];

/** A word, and its class. */
export function stateOf(node) {
  const restriction = (node.draining && "draining") || (node.standby && "standby") || (node.exhausted && "exhausted");
  return node.status === "alive" && restriction ? [restriction, "warn"] : [node.status, STYLES[node.status]];
}

const labelsOf = (node) => Object.entries(node.labels).map((pair) => pair.join("="));
const live = (cell) => (node) => (isPresent(node) ? cell(node) : nothing());
const reserved = (key) => live((node) => gauge(node.used[key], node.capacity[key]));

const EXPOSURES = {
  one_to_one_nat: "Behind one-to-one NAT",
  firewall: "Behind a firewall",
  nat: "Behind NAT",
  symmetric_nat: "Behind symmetric NAT",
  tcp_only: "Can only dial out, by TCP",
};

export const isHidden = (node) => isPresent(node) && !["open", "one_to_one_nat"].includes(node.exposure);

const wayOf = (node) => (node.via.length ? `via ${node.via.join(", ")}` : wayText(node.way));

/** What the node is behind, and why this agent does not reach it directly. */
export function reachNote(node) {
  const notes = [EXPOSURES[node.exposure], node.why && `Not direct: ${node.why}`].filter(Boolean);
  return isPresent(node) ? notes.join(". ") : "";
}

const COLUMNS = [
  ["Node", (x) => html("b", { title: [x.address, ...labelsOf(x)].join("\n") }, x.name)],
  ["State", (x) => html("span", { class: `state ${stateOf(x)[1]}`, title: x.exhausted ?? undefined }, stateOf(x)[0])],
  ["Role", (x) => span("faint", x.role)],
  ["Reached", live((x) => span(x.way === "none" ? "bad" : undefined, wayOf(x)))],
  ["Lanes", live((x) => number(x.lanes)), "number"],
  ["Cores", reserved("cpu")],
  ["MiB", reserved("memory_mib")],
  ["Mb/s in", reserved("in_mbps")],
  ["Mb/s out", reserved("out_mbps")],
  ["CPU now", live((x) => percent(x.measured.cpu_share)), "number"],
];

export function showNodes(overlay) {
  const urgency = (node) => URGENCY.indexOf(stateOf(node)[1]);
  members = [...overlay.members].sort((a, b) => urgency(a) - urgency(b));
  draw();
}

function draw() {
  const shown = members.filter((x) => matches(filter, [x.name, x.role, stateOf(x)[0], isHidden(x) ? "hidden" : "", x.address, ...labelsOf(x), wayOf(x), reachNote(x)]));
  const aside = (x) => reachNote(x) && span("faint", reachNote(x));
  update(byId("nodes"), table(COLUMNS, shown, "No node has that name, role, state, address, label or way.", aside));
}

filter.addEventListener("input", draw);
